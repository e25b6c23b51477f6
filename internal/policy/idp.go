package policy

import (
	"cmp"
	"crypto/x509"
	"maps"
	"math"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

// Risk is what the IdP thinks of a person's account.
type Risk string

// UnknownRisk is the level while none has been read, or the last reading is old.
const UnknownRisk Risk = "unknown"

// Risks lists the levels, lowest first.
func Risks() []string { return []string{"none", "low", "medium", "high"} }

// Above reports whether r is above a limit. An unknown level is above any limit, and an empty limit is no limit.
func (r Risk) Above(limit Risk) bool {
	level := slices.Index(Risks(), string(r))
	return limit != "" && (level < 0 || level > slices.Index(Risks(), string(limit)))
}

// The ways in which the IdP can confirm an approval.
const (
	Push = "push"
	CIBA = "ciba"
)

// A CA is all that is trusted for a host. The zero CA is the system's.
type CA struct {
	Roots *x509.CertPool
	PEM   string
}

func readCA(n node) (ca CA) {
	if n.present() {
		ca = CA{x509.NewCertPool(), n.string()}
		if !ca.Roots.AppendCertsFromPEM([]byte(ca.PEM)) {
			n.fail("ca holds the certificates themselves, in PEM, so that they are signed too: write ca: | and paste them below it")
		}
	}
	return ca
}

// words is what the CA adds to a destination.
func (ca CA) words() string {
	if ca.PEM == "" {
		return ""
	}
	return " under the CA " + codec.Hash([]byte(strings.Join(strings.Fields(ca.PEM), "")))[:32]
}

// An IdP is the identity provider through which people log in.
type IdP struct {
	signoff.Provider
	URL *url.URL
	CA
	// Redirect and Scopes are for the command line's login.
	Redirect string
	Scopes   []string
	// Groups gives the roles of each group's members.
	Groups   map[string][]string
	LoginFor time.Duration

	// PublicURL is where the IdP and apps reach the server. It is empty if they do not reach the server.
	PublicURL       string
	SignalsAudience string
	// Apps may redeem an ID-JAG here, by their client ID.
	Apps map[string]App

	// Service, CIBA and Exchange are the server's own registrations, or nil: for Okta's APIs,
	// for the CIBA protocol, and for getting ID-JAGs. Agents has the agents' registrations.
	Service, CIBA, Exchange *Registration
	Agents                  map[string]*Registration
	// RiskEvery is zero if risk is not read.
	RiskEvery time.Duration
	// Quota is the number of ID-JAGs for a person, an audience and a month. Zero is no limit.
	Quota int64
}

// A Registration is a client of the IdP. Secret names the client's secret, or Key names its
// private key. A client with neither authenticates with the server's OIDC key.
type Registration struct{ ClientID, Secret, Key string }

// An App proves itself by the secret of that name, or by a key.
type App struct {
	Secret string
	Key    *jwt.Key
}

// Destination is where the secret of a registration is pinned.
func (idp *IdP) Destination(r *Registration) string {
	return "the IdP at " + idp.Issuer + ", as the client " + r.ClientID + idp.words()
}

// AppDestination is where an app's secret is pinned. That secret is only ever compared, and never sent.
func AppDestination(clientID string) string { return "nowhere: it authenticates the app " + clientID }

func (idp *IdP) destinations(add func(name, destination string)) {
	if idp == nil {
		return
	}
	own := []*Registration{idp.Service, idp.CIBA, idp.Exchange}
	for _, r := range slices.AppendSeq(own, maps.Values(idp.Agents)) {
		if r != nil {
			add(cmp.Or(r.Secret, r.Key), idp.Destination(r))
		}
	}
	for id, app := range idp.Apps {
		add(app.Secret, AppDestination(id))
	}
}

// secureURL reads a URL that must use TLS, unless its host is this machine.
func secureURL(n node) *url.URL {
	u := readURL(n, "https", "http")
	if u != nil && u.Scheme == "http" && !IsLoopback(u.Hostname()) {
		n.fail("what is sent to %s would cross the network unencrypted: use https", n.key)
	}
	return u
}

// baseURL is secureURL as text without a final slash, or "".
func baseURL(n node) string {
	if u := secureURL(n); u != nil {
		return strings.TrimRight(u.String(), "/")
	}
	return ""
}

func readIdP(n node) *IdP {
	if !n.present() {
		return nil
	}
	f := n.fields("issuer", "ca", "client_id", "redirect", "scopes", "acr", "trust_email",
		"groups_claim", "groups", "login_for", "public_url", "signals_audience", "apps",
		"service", "ciba", "exchange", "agents", "risk_every", "id_jag_quota")
	idp := &IdP{
		Provider: signoff.Provider{
			Issuer:      f.need("issuer").string(),
			ClientID:    f.need("client_id").words(),
			ACR:         f.filled("acr").phrases(),
			TrustEmail:  f.filled("trust_email").bool(),
			GroupsClaim: cmp.Or(f.filled("groups_claim").words(), "groups"),
		},
		URL:             cmp.Or(secureURL(f.get("issuer")), new(url.URL)),
		CA:              readCA(f.filled("ca")),
		Redirect:        cmp.Or(f.filled("redirect").string(), "http://127.0.0.1:7472/callback"),
		Scopes:          f.filled("scopes").phrases(),
		Groups:          map[string][]string{},
		LoginFor:        f.filled("login_for").duration(12*time.Hour, 31*24*time.Hour),
		PublicURL:       baseURL(f.filled("public_url")),
		SignalsAudience: f.filled("signals_audience").words(),
		Apps:            map[string]App{},
		Service:         readRegistration(f.filled("service")),
		CIBA:            readRegistration(f.filled("ciba")),
		Exchange:        readRegistration(f.filled("exchange")),
		Agents:          map[string]*Registration{},
		RiskEvery:       f.filled("risk_every").duration(0, MaxRecheck),
		Quota:           int64(f.filled("id_jag_quota").int(250, 0, math.MaxInt32)),
	}
	if !isLoopbackRedirect(idp.Redirect) {
		f.get("redirect").fail(
			"redirect is an http URL on loopback with a port, as in http://127.0.0.1:7472/callback; the port 0 is any")
	}

	for _, group := range f.get("groups").entries() {
		idp.Groups[group.key] = group.names()
	}
	if idp.Scopes == nil {
		idp.Scopes = []string{"email"}
		if len(idp.Groups) > 0 {
			idp.Scopes = append(idp.Scopes, "groups")
		}
	}

	for _, agent := range f.get("agents").named() {
		idp.Agents[agent.key] = readRegistration(agent)
	}
	for _, app := range f.get("apps").entries() {
		idp.Apps[app.key] = readApp(app)
	}

	if idp.PublicURL == "" {
		f.without("there is no public_url", "apps", "signals_audience")
	}
	if idp.Service == nil {
		f.without("there is no service to read it with", "risk_every")
	}
	return idp
}

func isLoopbackRedirect(redirect string) bool {
	u, err := url.Parse(redirect)
	return err == nil && u.Scheme == "http" && IsLoopback(u.Hostname()) && u.Port() != "" && u.RawQuery == ""
}

func readRegistration(n node) *Registration {
	if !n.present() {
		return nil
	}
	f := n.fields("client_id", "secret", "key")
	r := &Registration{
		ClientID: f.need("client_id").words(),
		Secret:   f.filled("secret").name(),
		Key:      f.filled("key").name(),
	}
	if r.Secret != "" {
		f.without("the client has a secret", "key")
	}
	return r
}

func readApp(n node) App {
	f := n.fields("secret", "jwk")
	app := App{Secret: f.filled("secret").name()}
	jwk := f.filled("jwk")
	if jwk.present() == (app.Secret != "") {
		n.fail("an app has either a secret or a jwk")
	}
	if jwk.present() {
		encoded, _ := codec.Marshal(jwk.value(0)) // what does not encode is no key either
		app.Key = new(jwt.Key)
		if app.Key.UnmarshalJSON(encoded) != nil || !app.Key.IsPublic() {
			jwk.fail("jwk is one public key, as in {kty: RSA, n: ..., e: AQAB}")
		}
	}
	return app
}
