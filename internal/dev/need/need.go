// Package need lets a test ask for what a fresh machine may lack. The test skips
// and names what is missing; with CI=true it fails instead.
package need

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing skips or fails t for want of what.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("needs %s, and CI may not skip", what)
	}
	t.Skipf("needs %s", what)
}

// Program returns the path of a program on the PATH.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name+" (scripts/install-test-tools installs it)")
	}
	return path
}

// Tool returns the path of a program that scripts/install-test-tools puts in .tools,
// because the test needs a certain version of it or certain libraries.
func Tool(t testing.TB, name string) string {
	t.Helper()
	return Program(t, filepath.Join(Root(t), ".tools", "bin", name))
}

// Trial returns the path of something that scripts/install-test-tools puts in .tools/trials.
func Trial(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(t), ".tools", "trials", name)
	if _, err := os.Stat(path); err != nil {
		Missing(t, ".tools/trials/"+name+" (scripts/install-test-tools installs it)")
	}
	return path
}

// Root returns the folder that holds go.mod.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatalf("no go.mod above the working folder (%v)", err)
	return ""
}

// Shared returns the path of a file in the folder "shared" beside the checkout,
// which holds other projects' test data.
func Shared(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(t), "..", "shared", name)
	if _, err := os.Stat(path); err != nil {
		Missing(t, "../shared/"+name)
	}
	return path
}
