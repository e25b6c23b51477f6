//go:build !linux

package isolate

import (
	"os"
	"runtime"
)

// New reports that only Linux can isolate.
func New(...*os.File) (Box, error) { return nil, Unavailable(runtime.GOOS + " has no namespaces") }

// Init is never reached.
func Init([]string) int { return 2 }
