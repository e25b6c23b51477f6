//go:build !linux && !darwin

package launch

import (
	"os"

	"golang.org/x/term"
)

// isRaw takes any terminal to be in use, since its mode is not known here.
func isRaw(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
