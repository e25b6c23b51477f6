package policy

import (
	"cmp"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// A Form is a way to authenticate to a tool.
type Form string

// The forms. The zero Form is none.
const (
	Bearer Form = "bearer"
	Header Form = "header"
	Basic  Form = "basic"
	Query  Form = "query"
	OAuth  Form = "oauth" // client credentials
	MTLS   Form = "mtls"
	// Own passes on the agent's own login, so the agent is not token-blind.
	Own Form = "own"
)

// The forms whose credential is obtained for one grant, and ends with it.
const (
	JWT      Form = "jwt" // the lease itself
	AWSRole  Form = "aws"
	GCP      Form = "gcp"
	Azure    Form = "azure"
	XAA      Form = "xaa"          // Cross App Access, for the person
	AsLinked Form = "registration" // client credentials, as the agent's own registration
)

// MaxLease is the longest that a lease lasts.
const MaxLease = 300 * time.Second

// A Credential says how the gateway authenticates to a tool.
type Credential struct {
	Form   Form
	Secret string // the secret's name, if the form takes a secret

	Header, Prefix string // for Header
	User           string // for Basic; if empty, the secret is USER:PASSWORD
	Query          string // for Query: the parameter

	// TokenURL is where a token or keys are asked for. It is nil if that URL is discovered.
	TokenURL *url.URL
	ClientID string
	Scopes   []string
	Audience string

	Life     time.Duration // of a lease
	Subject  string        // of a lease for a cloud
	Resource string        // for XAA
	Server   string        // for AsLinked: the ID of one of the IdP's custom authorization servers
	Role     string        // for AWSRole: an ARN
	Tenant   string        // for Azure

	// For GCP. Without a ServiceAccount, the federated identity is used as it is.
	Provider, ServiceAccount string
	ImpersonationURL         *url.URL
}

// Federated reports whether the credential is obtained for each grant.
func (c *Credential) Federated() bool {
	return c.Leased() || c.Form == XAA || c.Form == AsLinked
}

// Leased reports whether the credential is a lease of our own, or is exchanged for such a lease.
func (c *Credential) Leased() bool { return c.Form == JWT || c.Cloud() }

// Cloud reports whether a cloud issues the credential.
func (c *Credential) Cloud() bool { return c.Form == AWSRole || c.Form == GCP || c.Form == Azure }

func (c *Credential) String() string {
	switch {
	case c.Form == "":
		return "none"
	case c.Form == Own:
		return "the agent's own (not token-blind)"
	case c.Federated():
		identity := cmp.Or(c.Role, c.ServiceAccount, c.Provider, c.ClientID, c.Audience)
		return strings.TrimSpace(identity + " (" + string(c.Form) + ")")
	}
	return c.Secret + " (" + string(c.Form) + ")"
}

// settings lists the keys of each form, and the forms that are inferred.
// A credential has an inferred form, without naming the form, if it has the first of that form's keys.
func settings() (byForm map[Form][]string, inferred []Form) {
	byForm = map[Form][]string{
		"none":   nil,
		Own:      nil,
		Bearer:   {"secret"},
		MTLS:     {"secret"},
		Header:   {"header", "prefix", "secret"},
		Basic:    {"user", "secret"},
		Query:    {"query", "secret"},
		OAuth:    {"token_url", "client_id", "scopes", "audience", "secret"},
		JWT:      {"audience", "life"},
		AWSRole:  {"role", "audience", "subject", "token_url"},
		GCP:      {"provider", "service_account", "scopes", "subject", "token_url", "impersonation_url"},
		Azure:    {"tenant", "client_id", "scopes", "subject", "token_url"},
		XAA:      {"audience", "resource", "scopes", "client_id", "secret"},
		AsLinked: {"scopes", "server"},
	}
	return byForm, []Form{Header, Basic, Query, OAuth, AWSRole, GCP, Azure}
}

// readForm returns a credential's form and its fields. It reports each key that belongs only to other forms.
func readForm(n node) (Form, fields) {
	byForm, inferred := settings()
	allKeys := []string{"form"}
	var formNames []string
	for _, form := range slices.Sorted(maps.Keys(byForm)) {
		allKeys = append(allKeys, byForm[form]...)
		formNames = append(formNames, string(form))
	}
	allKeys = slices.Compact(slices.Sorted(slices.Values(allKeys)))
	f := n.fields(allKeys...)

	form := Bearer
	for _, candidate := range inferred {
		if f.filled(byForm[candidate][0]).present() {
			form = candidate
		}
	}
	if named := f.filled("form"); named.present() {
		form = Form(named.oneOf(formNames...))
	}

	otherKeys := slices.DeleteFunc(allKeys, func(key string) bool {
		return key == "form" || slices.Contains(byForm[form], key)
	})
	f.without("the form is "+string(form), otherKeys...)
	return form, f
}

// readCredential reads the credential of the named tool.
func readCredential(n node, tool string) Credential {
	form, f := readForm(n)
	c := Credential{
		Form:     form,
		Scopes:   f.get("scopes").phrases(),
		Audience: f.filled("audience").words(),
		TokenURL: secureURL(f.filled("token_url")),
	}

	switch c.Form {
	case "none":
		c.Form = ""
	case Header:
		header := f.need("header")
		c.Header = header.string()
		c.Prefix = f.get("prefix").string()
		if header.present() && (!httpguts.ValidHeaderFieldName(c.Header) || !text.Plain(c.Prefix)) {
			header.fail("%q cannot be the name of a header, or %q its start", c.Header, c.Prefix)
		}
	case Basic:
		c.User = f.get("user").words()
		if strings.Contains(c.User, ":") {
			f.get("user").fail("a user's name cannot have a colon; the password is the secret")
		}
	case Query:
		c.Query = f.need("query").words()
	case OAuth:
		f.need("token_url")
		c.ClientID = f.need("client_id").words()
	case JWT:
		f.need("audience")
		c.Life = f.filled("life").duration(time.Minute, MaxLease)
	case XAA:
		secureURL(f.need("audience"))
		c.ClientID = f.need("client_id").words()
		c.Resource = f.filled("resource").words()
		c.Secret = f.filled("secret").name()
	case AsLinked:
		c.Server = f.filled("server").name()
	case AWSRole, GCP, Azure:
		c.readCloud(f, tool)
	}

	byForm, _ := settings()
	if !c.Federated() && slices.Contains(byForm[c.Form], "secret") {
		c.Secret = f.need("secret").name()
	}
	return c
}

// like reads a value that must match a pattern, of which example is a match.
func (n node) like(pattern, example string) string {
	s := n.string()
	if n.present() && !regexp.MustCompile("^(?:"+pattern+")$").MatchString(s) {
		n.fail("%s is written as in %s", n.key, example)
	}
	return s
}

func (c *Credential) readCloud(f fields, tool string) {
	// The subject stands for a set of permissions and not for an agent, since Azure trusts 20 at most.
	subject := f.filled("subject").like(`[!-~]{6,127}`, "tool:logs, with 6 to 127 characters")
	c.Subject = cmp.Or(subject, "tool:"+tool)
	c.Life = MaxLease

	switch c.Form {
	case AWSRole:
		c.readAWSRole(f)
	case GCP:
		c.readGCP(f)
	case Azure:
		c.readAzure(f)
	}
}

func (c *Credential) readAWSRole(f fields) {
	c.Role = f.need("role").like(`arn:aws:iam::\d{12}:role/[\w+=,.@/-]{1,512}`, "arn:aws:iam::123456789012:role/agents")
	c.Audience = cmp.Or(c.Audience, "sts.amazonaws.com")
}

func (c *Credential) readGCP(f fields) {
	c.Provider = f.need("provider").like(
		`projects/\d+/locations/global/workloadIdentityPools/[a-z0-9-]{4,32}/providers/[a-z0-9-]{4,32}`,
		"projects/123456789/locations/global/workloadIdentityPools/behalf/providers/behalf, with the project's number")
	c.ServiceAccount = f.filled("service_account").like(
		`[a-z0-9-]+@[a-z0-9.-]+\.gserviceaccount\.com`,
		"agents@PROJECT.iam.gserviceaccount.com")
	c.Audience = "https://iam.googleapis.com/" + c.Provider
	c.TokenURL = cmp.Or(c.TokenURL, &url.URL{Scheme: "https", Host: "sts.googleapis.com", Path: "/v1/token"})

	impersonation := secureURL(f.filled("impersonation_url"))
	c.ImpersonationURL = cmp.Or(impersonation, &url.URL{Scheme: "https", Host: "iamcredentials.googleapis.com"})
}

func (c *Credential) readAzure(f fields) {
	const guid = `[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}`
	c.Tenant = f.need("tenant").like(guid+`|[a-zA-Z0-9-]+(\.[a-zA-Z0-9-]+)+`, "00000000-0000-0000-0000-000000000000")
	c.ClientID = f.need("client_id").like(guid, "00000000-0000-0000-0000-000000000000")
	c.Audience = "api://AzureADTokenExchange"
	c.TokenURL = cmp.Or(c.TokenURL, &url.URL{
		Scheme: "https",
		Host:   "login.microsoftonline.com",
		Path:   "/" + c.Tenant + "/oauth2/v2.0/token",
	})

	scopes := f.need("scopes")
	oneDefaultScope := len(c.Scopes) == 1 && strings.HasSuffix(c.Scopes[0], "/.default")
	if scopes.present() && !oneDefaultScope {
		scopes.fail("Entra takes one scope, as in [https://storage.azure.com/.default]")
	}
}
