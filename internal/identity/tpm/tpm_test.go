package tpm_test

import (
	"errors"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
)

func use(d tpm.Device, key *tpm.Blob) error {
	_, err := d.Sign(key, make([]byte, 32))
	if err == nil {
		_, err = d.Attest("tpm", make([]byte, 32), key)
	}
	return err
}

func create(t *testing.T, d tpm.Device, template tpm2.TPMTPublic) *tpm.Blob {
	key, err := d.Create(template)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func TestUncleanRestartsCauseNoLockout(t *testing.T) {
	t.Parallel()
	chip := hardware.NewTPM(t, hardware.NewRoot())
	guarded := tpm.SigningTemplate()
	guarded.ObjectAttributes.NoDA = false
	key, control := create(t, chip.Device, tpm.SigningTemplate()), create(t, chip.Device, guarded)
	for restart := range 10 {
		use(chip.Device, control)
		chip.Kill()
		chip.Start()
		if err := use(chip.Device, key); err != nil {
			t.Fatalf("after %d restarts: %v", restart+1, err)
		}
	}
	if err := use(chip.Device, control); !errors.Is(err, tpm2.TPMRCLockout) {
		t.Errorf("a key without noDA is not locked out, so this test shows nothing: %v", err)
	}
	chip.Clear()
	if err := use(chip.Device, key); !errors.Is(err, tpm.ErrNotHeld) {
		t.Errorf("a cleared TPM gave %v", err)
	}
}

func TestHandlesThatAKilledProcessLeftAreCleared(t *testing.T) {
	t.Parallel()
	chip := hardware.NewTPM(t, hardware.NewRoot())
	key := create(t, chip.Device, tpm.SigningTemplate())
	chip.Do(func(d transport.TPM) {
		for slot := range 4 {
			if _, err := (tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(tpm2.ECCSRKTemplate)}).Execute(d); (err == nil) != (slot < 3) {
				t.Errorf("the simulator should have three slots: loading key %d gave %v", slot+1, err)
			}
		}
	})
	if err := use(chip.Device, key); err != nil || chip.Loaded() != 0 {
		t.Errorf("got %v, with %d handles left", err, chip.Loaded())
	}
}
