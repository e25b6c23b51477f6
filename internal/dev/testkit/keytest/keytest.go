// Package keytest holds a key holder to what behalf needs of it.
package keytest

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/ockam"
)

// Exercise does with a holder all that behalf does. software is what its keys should say of themselves.
func Exercise(t *testing.T, r keys.Ring, holder, software string) {
	r.Dir = t.TempDir()
	first := must.Get(r.EnsureIdentity(holder, time.Now()))
	if first.Key.Software != software {
		t.Errorf("it is software because %q, want %q", first.Key.Software, software)
	}
	must.Get(first.Rotate("", time.Now()))
	id := must.Get(r.Identity())
	if id.History().Compare(first.History()) != ockam.Newer || keys.HolderOf(id.Key.URI) != holder {
		t.Errorf("after a rotation the key is %s", id.Key.URI)
	}
	must.Do(id.History().Verify("test", []byte("hello"), must.Get(id.Sign("test", []byte("hello")))))

	leases, digest := must.Get(r.CreateRSA(holder)), sha256.Sum256([]byte("hello"))
	must.Do(rsa.VerifyPKCS1v15(leases.Public().(*rsa.PublicKey), crypto.SHA256, digest[:], must.Get(crypto.SignMessage(leases, rand.Reader, []byte("hello"), crypto.SHA256))))

	secret := []byte(rand.Text() + "123456")
	wrapped := must.Get(r.Wrap(holder, secret))
	if !bytes.Equal(must.Get(r.Unwrap(wrapped)), secret) || bytes.Contains(wrapped.Box, secret) {
		t.Errorf("the secret became %+v", wrapped)
	}
	for _, entry := range must.Get(os.ReadDir(r.Dir)) {
		if content := must.Get(os.ReadFile(filepath.Join(r.Dir, entry.Name()))); holder != keys.File && (bytes.Contains(content, secret) || bytes.Contains(content, []byte("PRIVATE"))) {
			t.Errorf("%s holds a key", entry.Name())
		}
	}
}
