package keyservice_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/dev/testkit/keytest"
	"github.com/behalf-iam/behalf/internal/ext/keyservice"
	"github.com/behalf-iam/behalf/internal/identity/keys"
)

func through(transport http.RoundTripper, login azcore.TokenCredential) keys.Ring {
	return keys.Ring{Services: keyservice.Clients{Transport: transport, AzureLogin: login}.Holder}
}

func TestAWS(t *testing.T) {
	fake.UseMoto(t)
	keytest.Exercise(t, through(nil, nil), "awskms:eu-west-1", "the key is at an endpoint that is not AWS's")
}

func TestGoogle(t *testing.T) {
	keytest.Exercise(t, through(fakeGoogle(t), nil), "gcpkms:"+googleRing, "")
}

func TestAzure(t *testing.T) {
	s := fakeAzure(t)
	keytest.Exercise(t, through(s, s), "azurekv://acme.vault.azure.net", "")
	keytest.Exercise(t, through(s, s), "azurekv://acme.vault.azure.net?hsm=false", "the key is not in Key Vault's HSM")
}

func TestTransit(t *testing.T) {
	s := fakeTransit(t)
	keytest.Exercise(t, through(nil, nil), "transit:team/transit", "the key is in transit, which signs in software")

	r := through(nil, nil)
	r.Dir = t.TempDir()
	id := must.Get(r.EnsureIdentity("transit:team/transit", time.Now()))
	_, name, _ := strings.Cut(id.Key.URI, "#")
	s.keys[name].signing = must.Get(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	if _, err := id.Sign("test", nil); err == nil {
		t.Error("a swapped key signed")
	}
	if _, err := r.Identity(); err == nil {
		t.Error("a swapped key was opened")
	}
}
