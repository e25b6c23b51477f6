package ledger

import (
	"crypto"
	"io"
	"testing"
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
	check(l.add(&Entry{Type: RequestAllowed}))
	_, signed, err := l.Checkpoint(t.Context())
	check(err)
	key := hungKey{l.Signer().key, make(chan struct{})}
	defer close(key.release)
	l.SetSigner(must(NewSigner(l.Signer().Name(), key)))
	check(l.add(&Entry{Type: RequestAllowed}))
	l.Urge()
	if _, size, err := l.Recent(t.Context(), 0); err != nil || size != signed {
		t.Errorf("got a checkpoint of %d entries and %v, want the last one", size, err)
	}
}
