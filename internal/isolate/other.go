//go:build !linux

package isolate

import "runtime"

// New reports that only Linux can isolate.
func New(Config) (Box, error) { return nil, Unavailable(runtime.GOOS + " has no namespaces") }

// Init is never reached.
func Init([]string) int { return 2 }
