package keys_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/need"
	"github.com/behalf-iam/behalf/internal/dev/testkit/keytest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
)

func TestPKCS11(t *testing.T) {
	const module = "/usr/lib/softhsm/libsofthsm2.so"
	util, dir := need.Program(t, "softhsm2-util"), t.TempDir()
	if _, err := os.Stat(module); err != nil {
		need.Missing(t, module)
	}
	for name, content := range map[string]string{"config": "directories.tokendir = " + dir + "\n", "pin": "4711\n", "wrong": "4712"} {
		must.Do(os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	t.Setenv("SOFTHSM2_CONF", filepath.Join(dir, "config"))
	must.Get(exec.Command(util, "--init-token", "--free", "--label", "my token", "--pin", "4711", "--so-pin", "0815").Output())
	holder := "pkcs11:token=my%20token?module-path=" + module + "&pin-source=" + dir

	switch _, err := (keys.Ring{}).Create(holder + "/wrong"); {
	case err != nil && strings.Contains(err.Error(), "without cgo"):
		need.Missing(t, "a C compiler")
	case err == nil || !strings.Contains(err.Error(), "PIN_INCORRECT") || strings.Contains(err.Error(), "4712"):
		t.Errorf("a wrong PIN gave %v", err)
	}
	keytest.Exercise(t, keys.Ring{}, holder+"/pin", "the key is in SoftHSM")

	id := must.Get(keys.Ring{Dir: t.TempDir()}.EnsureIdentity(holder+"/pin", time.Now()))
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for range 10 {
				if _, err := id.Sign("test", nil); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
}
