package repo

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

func TestSSHRemotesBecomeHTTPS(t *testing.T) {
	home := t.TempDir()
	os.Mkdir(filepath.Join(home, ".ssh"), 0o700)
	os.WriteFile(filepath.Join(home, ".ssh", "config"), []byte("Host work\n  HostName github.com\n"), 0o600)
	for remote, want := range map[string]string{
		"git@github.com:acme/app.git":               "https://github.com/acme/app.git",
		"org-12@github.com:/acme/app.git":           "https://github.com/acme/app.git",
		"ssh://git@ssh.github.com:443/acme/app.git": "https://github.com/acme/app.git",
		"work:acme/app":                             "https://github.com/acme/app",
		"ssh://forge@git.test:2222/a/b.git":         "https://git.test:8443/a/b.git",
		"git@tunnel.test:a/b.git":                   "",
		"ssh://git@tunnel.test:2222/a/b.git":        "https://tunnel.test/a/b.git",
		"https://github.com/acme/app.git":           "",
		"ext::sh -c a":                              "",
		"../a:b":                                    "",
	} {
		got := ""
		for _, e := range ToHTTPS([]string{"git.test:8443"}, []string{"tunnel.test:22"}, gitconfig.Entries{{Key: "remote.origin.url", Value: remote}}, home) {
			_, base, _ := e.Split()
			if rest, ok := strings.CutPrefix(remote, e.Value); ok {
				got = base + rest
			}
		}
		if got != want {
			t.Errorf("%s becomes %q, want %q", remote, got, want)
		}
	}
}
