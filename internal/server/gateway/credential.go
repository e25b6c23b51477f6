package gateway

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
)

// A source gives the credential for each request to one upstream.
type source interface {
	credential(*authority.Permit) (*credential, error)
}

// A credential is what is added to a request, and how to keep it out of the reply.
type credential struct {
	// At most one of header and query is set. It names where value goes.
	header, query string
	value         string

	aws      *aws.Credentials // if set, these keys sign the request instead
	scrubber *vault.Scrubber  // nil if the host is sent no secret
	from     *tokenCache      // nil if the credential never changes
}

// A credential that never changes is its own source.
func (c *credential) credential(*authority.Permit) (*credential, error) { return c, nil }

// rejected says that the tool answered with a 401.
func (c *credential) rejected() {
	if c.from != nil {
		c.from.rejected(c)
	}
}

func (c *credential) addTo(r *http.Request) {
	if c.header != "" {
		r.Header.Set(c.header, c.value)
	}
	if c.query == "" {
		return
	}
	// The agent's own value, most likely a placeholder, must not be the value that the tool reads.
	pairs := slices.DeleteFunc(strings.Split(r.URL.RawQuery, "&"), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		name, _ = url.QueryUnescape(name)
		return pair == "" || strings.EqualFold(name, c.query)
	})
	pairs = append(pairs, url.QueryEscape(c.query)+"="+url.QueryEscape(c.value))
	r.URL.RawQuery = strings.Join(pairs, "&")
}

// basicPair reads a secret that is USER:PASSWORD, and returns the halves to keep out of
// replies. Many APIs take their key as the user, with a password such as X; masking
// such a password, or an address that is the user, would garble replies.
func basicPair(secret string) (pair string, hidden []string) {
	user, password, _ := strings.Cut(secret, ":")
	if len(password) >= min(4, len(user)) {
		hidden = append(hidden, password)
	}
	if len(user) > len(password) && (hidden == nil || !strings.Contains(user, "@")) {
		hidden = append(hidden, user)
	}
	return user + ":" + password, hidden
}

// newSource returns the source for a tool with the given secret. others are the secrets of the tool's
// other routes, which a reply could hold too. If the secret is a client certificate, newSource adds
// the certificate to config. Its errors never hold a secret.
func (g *Gateway) newSource(tool *policy.Tool, secret string, others []string, config *tls.Config) (source, error) {
	spec := tool.Credential
	if spec.Federated() {
		return g.federatedSource(tool, secret, others), nil
	}

	c := &credential{header: "Authorization"}
	if len(tool.Secrets) > 0 {
		c.scrubber = vault.NewScrubber(append([]string{secret}, others...)...)
	}
	if spec.Secret == "" {
		return &credential{scrubber: c.scrubber}, nil
	}

	switch spec.Form {
	case policy.Header:
		c.header = spec.Header
		c.value = spec.Prefix + secret
	case policy.Query:
		c.header = ""
		c.query = spec.Query
		c.value = secret
	case policy.Basic:
		pair, hidden := spec.User+":"+secret, []string{secret}
		if spec.User == "" {
			pair, hidden = basicPair(secret)
		}
		encoded := base64.StdEncoding.EncodeToString([]byte(pair))
		c.value = "Basic " + encoded
		c.scrubber = vault.NewScrubber(slices.Concat(hidden, others, []string{encoded})...)
	case policy.MTLS:
		certificate, err := tls.X509KeyPair([]byte(secret), []byte(secret))
		if err != nil {
			return nil, fmt.Errorf("the secret %s is not a certificate and its unencrypted private key, in PEM",
				spec.Secret)
		}
		c.header = ""
		config.Certificates = []tls.Certificate{certificate}
	case policy.OAuth:
		return newOAuthSource(tool, secret, others, g.network.transport(tool.Roots, spec.TokenURL)), nil
	default:
		c.value = "Bearer " + secret
	}

	if c.header != "" && !httpguts.ValidHeaderFieldValue(c.value) {
		return nil, fmt.Errorf("the secret %s has a line break or a control character, so it cannot go in a header",
			spec.Secret)
	}
	return c, nil
}
