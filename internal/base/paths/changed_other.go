//go:build !linux

package paths

import "time"

// Changed takes every file to have changed just now. Only Linux isolates, and so only there does it matter.
func Changed(string) time.Time { return time.Now() }
