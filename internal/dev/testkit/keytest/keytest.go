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

	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/ockam"
)

// Exercise does with a holder all that behalf does. software is what its keys should say of themselves.
func Exercise(t *testing.T, r keys.Ring, holder, software string) {
	r.Dir = t.TempDir()
	first := must(r.EnsureIdentity(holder, time.Now()))
	if first.Key.Software != software {
		t.Errorf("it is software because %q, want %q", first.Key.Software, software)
	}
	must(first.Rotate("", time.Now()))
	id := must(r.Identity())
	if id.History().Compare(first.History()) != ockam.Newer || keys.HolderOf(id.Key.URI) != holder {
		t.Errorf("after a rotation the key is %s", id.Key.URI)
	}
	check(id.History().Verify("test", []byte("hello"), must(id.Sign("test", []byte("hello")))))

	leases, digest := must(r.CreateRSA(holder)), sha256.Sum256([]byte("hello"))
	check(rsa.VerifyPKCS1v15(leases.Public().(*rsa.PublicKey), crypto.SHA256, digest[:], must(crypto.SignMessage(leases, rand.Reader, []byte("hello"), crypto.SHA256))))

	secret := []byte(rand.Text() + "123456")
	wrapped := must(r.Wrap(holder, secret))
	if !bytes.Equal(must(r.Unwrap(wrapped)), secret) || bytes.Contains(wrapped.Box, secret) {
		t.Errorf("the secret became %+v", wrapped)
	}
	for _, entry := range must(os.ReadDir(r.Dir)) {
		if content := must(os.ReadFile(filepath.Join(r.Dir, entry.Name()))); holder != keys.File && (bytes.Contains(content, secret) || bytes.Contains(content, []byte("PRIVATE"))) {
			t.Errorf("%s holds a key", entry.Name())
		}
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
