//go:build !linux

package measure

import "errors"

func askNSM(_, _, _ []byte) ([]byte, error) { return nil, errors.New("a Nitro enclave runs Linux") }
