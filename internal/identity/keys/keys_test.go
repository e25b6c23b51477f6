package keys_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/dev/testkit/keytest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
)

func TestFile(t *testing.T) { keytest.Exercise(t, keys.Ring{}, keys.File, "the key is a file") }

func TestTPM(t *testing.T) {
	chip := hardware.NewTPM(t, hardware.NewRoot())
	keytest.Exercise(t, keys.Ring{TPM: chip.Device}, keys.TPM, "the key is in a simulated TPM")
	if n := chip.Loaded(); n != 0 {
		t.Errorf("%d handles are left", n)
	}
}

func TestAServiceIsRefusedByARingThatHasNone(t *testing.T) {
	r := keys.Ring{Dir: t.TempDir()}
	if _, err := r.EnsureIdentity("transit:team", time.Now()); err == nil || !strings.Contains(err.Error(), "no key services") {
		t.Errorf("got %v", err)
	}
	if _, err := r.Identity(); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a key was made elsewhere: %v", err)
	}
}

func TestALostKeyIsNeverReplaced(t *testing.T) {
	r := keys.Ring{Dir: t.TempDir()}
	id := must.Get(r.EnsureIdentity(keys.File, time.Now()))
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
	first := must.Get(r.EnsureIdentity(keys.File, time.Now()))
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if n := len(must.Get(first.Rotate("", time.Now())).History().Changes()); n != 2 {
				t.Errorf("a history has %d changes", n)
			}
		})
	}
	wg.Wait()
	if files := must.Get(filepath.Glob(r.Dir + "/*.key")); len(files) != 1 {
		t.Errorf("the keys are %v", files)
	}
}

func TestAFullHistoryKeepsItsKey(t *testing.T) {
	r := keys.Ring{Dir: t.TempDir()}
	id, rotations := must.Get(r.EnsureIdentity(keys.File, time.Now())), 0
	for ; ; rotations++ {
		next, err := id.Rotate("", time.Now())
		if err != nil {
			break
		}
		id = next
	}
	if rotations < 200 || must.Get(r.Identity()).Key.URI != id.Key.URI {
		t.Errorf("it failed after %d rotations", rotations)
	}
}
