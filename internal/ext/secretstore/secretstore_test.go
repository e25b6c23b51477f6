package secretstore_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	azpolicy "github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/ext/secretstore"
)

const value = `{"token": "hunter2-0123456789"}`

// check reads the secret crm in the place that a format gives, and the secret gone, which is not there.
func check(t *testing.T, s *secretstore.Stores, format string) {
	t.Helper()
	if got, err := s.Fetch(t.Context(), fmt.Sprintf(format, "crm")+"#token"); got != "hunter2-0123456789" {
		t.Errorf("got %q, %v", got, err)
	}
	for _, uri := range []string{fmt.Sprintf(format, "gone") + "#token", fmt.Sprintf(format, "crm") + "#other"} {
		if _, err := s.Fetch(t.Context(), uri); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gave %v", uri, err)
		}
	}
}

func TestAWS(t *testing.T) {
	fake.UseMoto(t)
	c := secretsmanager.NewFromConfig(Must(config.LoadDefaultConfig(t.Context(), config.WithRegion("eu-west-1"))))
	Must(c.CreateSecret(t.Context(), &secretsmanager.CreateSecretInput{Name: new("team/crm"), SecretString: new(value)}))
	check(t, new(secretstore.Stores), "awssm:eu-west-1/team/%s")
}

// A store is a fake that answers in this process, whatever the host, with a fixed reply to each route.
type store map[string]string

func (s store) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	switch reply := s[r.URL.Host+r.URL.Path]; {
	case strings.HasSuffix(r.URL.Host, ".vault.azure.net") && r.Header.Get("Authorization") != "Bearer for https://vault.azure.net/.default":
		w.Header().Set("WWW-Authenticate", `Bearer authorization="https://login.test/tenant", resource="https://vault.azure.net"`)
		w.WriteHeader(http.StatusUnauthorized)
	case r.URL.Host == "" && r.Header.Get("X-Vault-Token") != "token":
		w.WriteHeader(http.StatusForbidden)
	case reply == "" || r.Method != http.MethodGet:
		w.WriteHeader(http.StatusNotFound)
	default:
		fmt.Fprint(w, reply)
	}
}

func (s store) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	s.ServeHTTP(w, r)
	reply := w.Result()
	reply.Request = r
	return reply, nil
}

func (store) GetToken(_ context.Context, o azpolicy.TokenRequestOptions) (azcore.AccessToken, error) {
	return azcore.AccessToken{Token: "for " + strings.Join(o.Scopes, " "), ExpiresOn: time.Now().Add(time.Hour)}, nil
}

func TestGoogle(t *testing.T) {
	const at, payload = "secretmanager.googleapis.com/v1/projects/acme/secrets/", `{"payload": {"data": %q, "dataCrc32c": "%d"}}`
	encoded := base64.StdEncoding.EncodeToString([]byte(value))
	check(t, &secretstore.Stores{Transport: store{
		at + "crm/versions/latest:access":  fmt.Sprintf(payload, encoded, crc32.Checksum([]byte(value), crc32.MakeTable(crc32.Castagnoli))),
		at + "gone/versions/latest:access": fmt.Sprintf(payload, encoded, 1),
	}}, "gcpsm:projects/acme/secrets/%s")
}

func TestAzure(t *testing.T) {
	s := store{"acme.vault.azure.net/secrets/crm/": fmt.Sprintf(`{"value": %q}`, value)}
	check(t, &secretstore.Stores{Transport: s, AzureLogin: s}, "azurekv://acme.vault.azure.net/%s")
}

func TestVault(t *testing.T) {
	const mounts = "/v1/sys/internal/ui/mounts/"
	server := httptest.NewServer(store{
		mounts + "team/kv/crm": `{"data": {"path": "team/kv/", "options": {"version": "2"}}}`, mounts + "old/crm": `{"data": {"path": "old/", "options": null}}`,
		"/v1/team/kv/data/crm": `{"data": {"data": ` + value + `, "metadata": {"version": 3, "created_time": "2026-01-01T00:00:00Z", "deletion_time": "", "destroyed": false}}}`,
		"/v1/old/crm":          `{"data": ` + value + `}`,
	})
	defer server.Close()
	t.Setenv("VAULT_ADDR", server.URL)
	t.Setenv("VAULT_TOKEN", "token")
	check(t, new(secretstore.Stores), "vault:team/kv/%s")
	check(t, new(secretstore.Stores), "vault:old/%s")
}

func TestWhatIsNoPlace(t *testing.T) {
	for _, uri := range []string{"", "hunter2", "vault:secret/crm", "vault:secret/../sys/x#a", "awssm:crm", "azurekv://evil.test/crm", "gcpsm:crm", "file:/etc/passwd"} {
		if secretstore.Check(uri) == nil {
			t.Errorf("%q passed", uri)
		}
	}
}
