package isolate

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// sockets returns the Unix sockets that can be found now. A read-only file system does not keep anyone from
// connecting to a socket.
func sockets() (found []string) {
	// The kernel has only the name under which each socket was bound. OpenSSH and others then rename their
	// sockets, so each socket's folder is searched.
	dirs := map[string]bool{}
	table, _ := os.ReadFile("/proc/net/unix") // without /proc there is no isolation either
	for line := range strings.Lines(string(table)) {
		if _, path, ok := strings.Cut(strings.TrimSuffix(line, "\n"), " /"); ok {
			found = append(found, "/"+path)
			dirs[filepath.Dir("/"+path)] = true
		}
	}
	for dir := range dirs {
		entries, _ := os.ReadDir(dir) // the folder may be gone, or another user's
		for _, e := range entries {
			if e.Type() == os.ModeSocket {
				found = append(found, filepath.Join(dir, e.Name()))
			}
		}
	}

	// A socket that is mounted into a container was bound outside, and is not in the kernel's table here.
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	for line := range strings.Lines(string(mounts)) {
		// The root of a whole file system is no socket, and may be slow to answer.
		if f := strings.Fields(line); len(f) > 4 && f[3] != "/" {
			if info, err := os.Lstat(unescape.Replace(f[4])); err == nil && info.Mode().Type() == os.ModeSocket {
				found = append(found, unescape.Replace(f[4]))
			}
		}
	}

	// sssd only answers who a user is, which many programs must know.
	return slices.DeleteFunc(found, func(path string) bool {
		return paths.Within(path, RunDir) || path == "/var/lib/sss/pipes/nss"
	})
}
