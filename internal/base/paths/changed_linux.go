package paths

import (
	"time"

	"golang.org/x/sys/unix"
)

// Changed returns when a file or a link was last written, made or moved. No program can set that
// back. It is the zero time if there is none.
func Changed(path string) time.Time {
	var stat unix.Stat_t
	if unix.Lstat(path, &stat) != nil {
		return time.Time{}
	}
	return time.Unix(stat.Ctim.Unix())
}
