package paths

import (
	"time"

	"golang.org/x/sys/unix"
)

// Changed returns when a file or a link was last written, made or moved. No program can set that time back.
// Changed returns the zero time if nothing is at the path.
func Changed(path string) time.Time {
	var stat unix.Stat_t
	if unix.Lstat(path, &stat) != nil {
		return time.Time{}
	}
	return time.Unix(stat.Ctim.Unix())
}
