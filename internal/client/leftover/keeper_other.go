//go:build !linux

package leftover

import "errors"

// Only Linux isolates, and an agent that is not isolated has no need of git to run something.

type keeper struct{}

func startKeeper(string, int) (*keeper, error) { return nil, errors.ErrUnsupported }

func (*keeper) stop() {}

// Keep is never reached.
func Keep([]string) *Report { return new(Report) }

func inode(string) uint64 { return 0 }
