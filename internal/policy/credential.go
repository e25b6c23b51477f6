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
	Secret string // its name, if the form takes one

	Header, Prefix string // for Header
	User           string // for Basic; if empty, the secret is USER:PASSWORD
	Query          string // for Query: the parameter

	// TokenURL is where a token or keys are asked for. It is nil if that is discovered.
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

// Leased reports whether the credential is a lease of our own, or is exchanged for one.
func (c *Credential) Leased() bool { return c.Form == JWT || c.Cloud() }

// Cloud reports whether the credential is one of a cloud's.
func (c *Credential) Cloud() bool { return c.Form == AWSRole || c.Form == GCP || c.Form == Azure }

func (c *Credential) String() string {
	switch {
	case c.Form == "":
		return "none"
	case c.Form == Own:
		return "the agent's own (not token-blind)"
	case c.Federated():
		return strings.TrimSpace(cmp.Or(c.Role, c.ServiceAccount, c.Provider, c.ClientID, c.Audience) + " (" + string(c.Form) + ")")
	}
	return c.Secret + " (" + string(c.Form) + ")"
}

// settings lists the keys of each form. The first of a form that is inferred is enough to name it.
func settings() (byForm map[Form][]string, inferred []Form) {
	return map[Form][]string{
		Bearer: {"secret"}, MTLS: {"secret"}, Own: nil, "none": nil,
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
	}, []Form{Header, Basic, Query, OAuth, AWSRole, GCP, Azure}
}

// readCredential reads that of the named tool.
func readCredential(n node, tool string) Credential {
	byForm, inferred := settings()
	all, forms := []string{"form"}, []string{}
	for _, form := range slices.Sorted(maps.Keys(byForm)) {
		all, forms = append(all, byForm[form]...), append(forms, string(form))
	}
	all = slices.Compact(slices.Sorted(slices.Values(all)))
	f, c := n.fields(all...), Credential{Form: Bearer}
	for _, form := range inferred {
		if f.filled(byForm[form][0]).present() {
			c.Form = form
		}
	}
	if form := f.filled("form"); form.present() {
		c.Form = Form(form.oneOf(forms...))
	}
	f.without("the form is "+string(c.Form), slices.DeleteFunc(all, func(key string) bool { return key == "form" || slices.Contains(byForm[c.Form], key) })...)
	c.Scopes, c.Audience, c.TokenURL = f.get("scopes").phrases(), f.filled("audience").words(), secureURL(f.filled("token_url"))

	switch c.Form {
	case "none":
		c.Form = ""
	case Header:
		header := f.need("header")
		c.Header, c.Prefix = header.string(), f.get("prefix").string()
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
		c.ClientID, c.Resource, c.Secret = f.need("client_id").words(), f.filled("resource").words(), f.filled("secret").name()
	case AsLinked:
		c.Server = f.filled("server").name()
	case AWSRole, GCP, Azure:
		c.readCloud(f, tool)
	}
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
	c.Subject, c.Life = cmp.Or(f.filled("subject").like(`[!-~]{6,127}`, "tool:logs, with 6 to 127 characters"), "tool:"+tool), MaxLease
	switch c.Form {
	case AWSRole:
		c.Role = f.need("role").like(`arn:aws:iam::\d{12}:role/[\w+=,.@/-]{1,512}`, "arn:aws:iam::123456789012:role/agents")
		c.Audience = cmp.Or(c.Audience, "sts.amazonaws.com")
	case GCP:
		c.Provider = f.need("provider").like(`projects/\d+/locations/global/workloadIdentityPools/[a-z0-9-]{4,32}/providers/[a-z0-9-]{4,32}`,
			"projects/123456789/locations/global/workloadIdentityPools/behalf/providers/behalf, with the project's number")
		c.ServiceAccount = f.filled("service_account").like(`[a-z0-9-]+@[a-z0-9.-]+\.gserviceaccount\.com`, "agents@PROJECT.iam.gserviceaccount.com")
		c.Audience, c.TokenURL = "https://iam.googleapis.com/"+c.Provider, cmp.Or(c.TokenURL, &url.URL{Scheme: "https", Host: "sts.googleapis.com", Path: "/v1/token"})
		c.ImpersonationURL = cmp.Or(secureURL(f.filled("impersonation_url")), &url.URL{Scheme: "https", Host: "iamcredentials.googleapis.com"})
	case Azure:
		const guid = `[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}`
		c.Tenant = f.need("tenant").like(guid+`|[a-zA-Z0-9-]+(\.[a-zA-Z0-9-]+)+`, "00000000-0000-0000-0000-000000000000")
		c.ClientID, c.Audience = f.need("client_id").like(guid, "00000000-0000-0000-0000-000000000000"), "api://AzureADTokenExchange"
		c.TokenURL = cmp.Or(c.TokenURL, &url.URL{Scheme: "https", Host: "login.microsoftonline.com", Path: "/" + c.Tenant + "/oauth2/v2.0/token"})
		if scopes := f.need("scopes"); scopes.present() && (len(c.Scopes) != 1 || !strings.HasSuffix(c.Scopes[0], "/.default")) {
			scopes.fail("Entra takes one scope, as in [https://storage.azure.com/.default]")
		}
	}
}
