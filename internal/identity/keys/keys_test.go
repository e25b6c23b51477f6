package keys_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/ockam"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// exercise does with a holder all that behalf does.
func exercise(t *testing.T, r keys.Ring, holder, software string) {
	r.Dir = t.TempDir()
	first := must(r.EnsureIdentity(holder, time.Now()))
	if first.Key.Software != software {
		t.Errorf("it is software because %q, want %q", first.Key.Software, software)
	}
	must(first.Rotate("", time.Now()))
	id := must(r.Identity())
	if id.History().Compare(first.History()) != ockam.Newer || keys.Holder(id.Key.URI) != holder {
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

func TestFile(t *testing.T) { exercise(t, keys.Ring{}, keys.File, "the key is a file") }

func TestTPM(t *testing.T) {
	chip := hardware.NewTPM(t, hardware.NewRoot())
	exercise(t, keys.Ring{TPM: chip.Device}, keys.TPM, "the key is in a simulated TPM")
	if n := chip.Loaded(); n != 0 {
		t.Errorf("%d handles are left", n)
	}
}

func TestAWS(t *testing.T) {
	fake.UseMoto(t)
	exercise(t, keys.Ring{}, "awskms:eu-west-1", "the key is at an endpoint that is not AWS's")
}

func TestGoogle(t *testing.T) {
	exercise(t, keys.Ring{}.Through(fakeGoogle(t), nil), "gcpkms:"+googleRing, "")
}

func TestAzure(t *testing.T) {
	s := fakeAzure(t)
	exercise(t, keys.Ring{}.Through(s, s), "azurekv://acme.vault.azure.net", "")
	exercise(t, keys.Ring{}.Through(s, s), "azurekv://acme.vault.azure.net?hsm=false", "the key is not in Key Vault's HSM")
}

func TestTransit(t *testing.T) {
	s := fakeTransit(t)
	exercise(t, keys.Ring{}, "transit:team/transit", "the key is in transit, which signs in software")

	r := keys.Ring{Dir: t.TempDir()}
	id := must(r.EnsureIdentity("transit:team/transit", time.Now()))
	_, name, _ := strings.Cut(id.Key.URI, "#")
	s.keys[name].signing = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	if _, err := id.Sign("test", nil); err == nil {
		t.Error("a swapped key signed")
	}
	if _, err := r.Identity(); err == nil {
		t.Error("a swapped key was opened")
	}
}

func TestALostKeyIsNeverReplaced(t *testing.T) {
	r := keys.Ring{Dir: t.TempDir()}
	id := must(r.EnsureIdentity(keys.File, time.Now()))
	if _, err := r.EnsureIdentity(keys.TPM, time.Now()); !errors.Is(err, keys.ErrOtherHolder) {
		t.Errorf("asking for another holder gave %v", err)
	}
	r.Discard(id.Key.URI)
	if _, err := r.EnsureIdentity(keys.File, time.Now()); err == nil || errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v", err)
	}
	gone := keys.Ring{Dir: t.TempDir(), TPM: "no-such-tpm"}
	t.Setenv(keys.Variable, "")
	if _, err := gone.EnsureIdentity("", time.Now()); err == nil {
		t.Error("a key was made although the TPM that was named is not there")
	}
}

func TestHolderURIs(t *testing.T) {
	for _, uri := range []string{"", "file", "file:/tmp", "tpm:#a", "tmp:", "awskms:", "awskms:eu/west", "gcpkms:projects/p", "azurekv://a/b", "azurekv://u@a",
		"azurekv://a?hms=false", "transit:", "pkcs11:token=a?module-path=b", "pkcs11:token=a?module-path=b&pin-source=c&pin-value=4711"} {
		if err := keys.CheckHolder(uri); err == nil || strings.Contains(err.Error(), "4711") {
			t.Errorf("%q gave %v", uri, err)
		}
	}
}

func TestRacingRotationsMakeOneSuccessor(t *testing.T) {
	r := keys.Ring{Dir: t.TempDir()}
	first := must(r.EnsureIdentity(keys.File, time.Now()))
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if n := len(must(first.Rotate("", time.Now())).History().Changes()); n != 2 {
				t.Errorf("a history has %d changes", n)
			}
		})
	}
	wg.Wait()
	if files := must(filepath.Glob(r.Dir + "/*.key")); len(files) != 1 {
		t.Errorf("the keys are %v", files)
	}
}

func TestAFullHistoryKeepsItsKey(t *testing.T) {
	r := keys.Ring{Dir: t.TempDir()}
	id, rotations := must(r.EnsureIdentity(keys.File, time.Now())), 0
	for ; ; rotations++ {
		next, err := id.Rotate("", time.Now())
		if err != nil {
			break
		}
		id = next
	}
	if rotations < 200 || must(r.Identity()).Key.URI != id.Key.URI {
		t.Errorf("it failed after %d rotations", rotations)
	}
}
