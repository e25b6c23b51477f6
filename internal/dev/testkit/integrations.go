package testkit

import (
	"github.com/behalf-iam/behalf/internal/ext/archive"
	"github.com/behalf-iam/behalf/internal/ext/keyservice"
	"github.com/behalf-iam/behalf/internal/ext/opa"
	"github.com/behalf-iam/behalf/internal/ext/openfga"
	"github.com/behalf-iam/behalf/internal/ext/secretstore"
	"github.com/behalf-iam/behalf/internal/ext/sigstore"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
)

// Engines returns the real engines.
func Engines() policy.Engines {
	return policy.Engines{Rules: opa.Engine{}, Relations: openfga.Engine{}, Bundles: sigstore.Engine{}}
}

// KeyServices returns the way to the real key services.
func KeyServices() keys.Services { return keyservice.Clients{}.Holder }

// Integrations returns what cmd/behalf gives its server.
func Integrations() server.Integrations {
	return server.Integrations{
		Engines:     Engines(),
		KeyServices: KeyServices(),
		Fetch:       new(secretstore.Stores).Fetch,
		GetArchive:  archive.Get,
	}
}
