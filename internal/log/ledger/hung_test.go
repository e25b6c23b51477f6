package ledger

import (
	"crypto"
	"io"
	"testing"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// A hungKey signs only once it is released.
type hungKey struct {
	crypto.Signer
	release chan struct{}
}

func (k hungKey) Sign(random io.Reader, message []byte, options crypto.SignerOpts) ([]byte, error) {
	<-k.release
	return k.Signer.Sign(random, message, options)
}

func TestAnAdmissionDoesNotWaitForAKeyThatHangs(t *testing.T) {
	t.Parallel()
	l := newLog(t)
	must.Do(l.add(&entry.Entry{Type: entry.RequestAllowed}))
	_, signed, err := l.Checkpoint(t.Context())
	must.Do(err)
	key := hungKey{testKey(1), make(chan struct{})}
	defer close(key.release)
	l.SetSigner(must.Get(checkpoint.NewSigner(l.Signer().Name(), key)))
	must.Do(l.add(&entry.Entry{Type: entry.RequestAllowed}))
	l.Urge()
	if _, size, err := l.Recent(t.Context(), 0); err != nil || size != signed {
		t.Errorf("got a checkpoint of %d entries and %v, want the last one", size, err)
	}
}
