package server

import (
	"context"
	"errors"

	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Integrations are the heavy engines and the outside products that a server can use. Their implementations are in
// internal/ext, and the program's main function lists them. Any may be left out: whatever needs it then fails.
type Integrations struct {
	Engines policy.Engines
	// KeyServices reaches the keys that are kept in a service.
	KeyServices keys.Services
	// Fetch returns the present value of a secret that is kept in an outside store.
	Fetch func(ctx context.Context, uri string) (string, error)
	// GetArchive returns a file of entries that were archived.
	GetArchive func(ctx context.Context, location string) ([]byte, error)
}

// orRefusing returns the integrations with a function that refuses in place of each missing function.
func (in Integrations) orRefusing() Integrations {
	if in.Fetch == nil {
		in.Fetch = func(context.Context, string) (string, error) {
			return "", errors.New("this program was built with no secret stores")
		}
	}
	if in.GetArchive == nil {
		in.GetArchive = func(context.Context, string) ([]byte, error) {
			return nil, errors.New("this program was built with no way to read archives")
		}
	}
	return in
}
