package keys

import (
	"net/http"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
)

// Through returns r with its ways to Google and Azure replaced.
func (r Ring) Through(transport http.RoundTripper, login azcore.TokenCredential) Ring {
	r.transport, r.azureLogin = transport, login
	return r
}
