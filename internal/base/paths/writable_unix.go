//go:build unix

package paths

import "golang.org/x/sys/unix"

// IsWritable reports whether this process may write what is at a path.
func IsWritable(path string) bool { return unix.Access(path, unix.W_OK) == nil }
