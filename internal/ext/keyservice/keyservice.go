// Package keyservice keeps keys in AWS KMS, Google Cloud KMS, Azure Key Vault, and the transit engine of Vault or
// OpenBao. Each service has a file, and is a [keys.Holder]. Each logs in as the service's SDK does by default.
package keyservice

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"

	"github.com/behalf-iam/behalf/internal/identity/keys"
)

// Clients are the ways to the services. The zero value is ready to use.
type Clients struct {
	// Transport, if it is set, replaces the way to Google and Azure. AzureLogin then replaces the login at Azure.
	Transport  http.RoundTripper
	AzureLogin azcore.TokenCredential
}

// Holder is a [keys.Services].
func (c Clients) Holder(address keys.Address) (keys.Holder, error) {
	switch address.Scheme {
	case "awskms":
		return awsKMS{region: address.Place}, nil
	case "gcpkms":
		return googleKMS{ring: address.Place, transport: c.Transport}, nil
	case "azurekv":
		hsm := address.Options.Get("hsm") != "false"
		return azureVault{host: address.Place, hsm: hsm, transport: c.Transport, login: c.AzureLogin}, nil
	case "transit":
		return transit{mount: strings.Trim(address.Place, "/")}, nil
	}
	return nil, fmt.Errorf("no key service is called %q", address.Scheme)
}
