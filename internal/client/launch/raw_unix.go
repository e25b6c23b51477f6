//go:build linux || darwin

package launch

import (
	"os"

	"golang.org/x/sys/unix"
)

// isRaw reports whether a file is a terminal on which some program reads single keys.
func isRaw(f *os.File) (raw bool) {
	conn, err := f.SyscallConn()
	if err != nil {
		return false
	}
	_ = conn.Control(func(fd uintptr) { // a closed file is no terminal
		mode, err := unix.IoctlGetTermios(int(fd), getMode)
		raw = err == nil && mode.Lflag&unix.ICANON == 0
	})
	return raw
}
