// Command behalf gives an AI agent an identity of its own, authority that a
// person signed, and no secrets.
package main

import (
	"os"

	"github.com/behalf-iam/behalf/internal/cli"
	"github.com/behalf-iam/behalf/internal/ext/archive"
	"github.com/behalf-iam/behalf/internal/ext/keyservice"
	"github.com/behalf-iam/behalf/internal/ext/opa"
	"github.com/behalf-iam/behalf/internal/ext/openfga"
	"github.com/behalf-iam/behalf/internal/ext/secretstore"
	"github.com/behalf-iam/behalf/internal/ext/sigstore"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
)

func main() { os.Exit(cli.Main(os.Args[1:], integrations())) }

// integrations lists the heavy engines and the outside products that the program is built with.
func integrations() server.Integrations {
	return server.Integrations{
		Engines:     policy.Engines{Rules: opa.Engine{}, Relations: openfga.Engine{}, Bundles: sigstore.Engine{}},
		KeyServices: keyservice.Clients{}.Holder,
		Fetch:       new(secretstore.Stores).Fetch,
		GetArchive:  archive.Get,
	}
}
