//go:build !cgo

package keys

import (
	"context"
	"errors"
)

// A token is a device behind a PKCS#11 library, which only C can load.
type token struct{ label, module, pinFile string }

var errNoCgo = errors.New("this behalf was built without cgo, which PKCS#11 needs: build it with CGO_ENABLED=1 go build ./cmd/behalf")

func (token) Create(context.Context, bool) (string, error)           { return "", errNoCgo }
func (token) Open(context.Context, string) (*Key, error)             { return nil, errNoCgo }
func (token) Wrap(context.Context, []byte) (string, []byte, error)   { return "", nil, errNoCgo }
func (token) Unwrap(context.Context, string, []byte) ([]byte, error) { return nil, errNoCgo }
