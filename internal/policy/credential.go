package policy

import (
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/text"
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

// A Credential says how the gateway authenticates to a tool.
type Credential struct {
	Form   Form
	Secret string // its name; empty for none and Own

	Header, Prefix string // for Header
	User           string // for Basic; if empty, the secret is USER:PASSWORD
	Query          string // for Query: the parameter

	// For OAuth, whose client secret the secret is.
	TokenURL *url.URL
	ClientID string
	Scopes   []string
	Audience string
}

func (c *Credential) String() string {
	switch c.Form {
	case "":
		return "none"
	case Own:
		return "the agent's own (not token-blind)"
	}
	return c.Secret + " (" + string(c.Form) + ")"
}

func readCredential(n node) Credential {
	settings := map[Form][]string{Header: {"header", "prefix"}, Basic: {"user"}, Query: {"query"}, OAuth: {"token_url", "client_id", "scopes", "audience"}}
	all := slices.Concat(settings[Header], settings[Basic], settings[Query], settings[OAuth])
	f := n.fields(append([]string{"secret", "form"}, all...)...)

	// A form's first setting is enough to name it.
	c := Credential{Form: Bearer}
	for _, form := range []Form{Header, Basic, Query, OAuth} {
		if f.filled(settings[form][0]).present() {
			c.Form = form
		}
	}
	if form := f.filled("form"); form.present() {
		c.Form = Form(form.oneOf("bearer", "header", "basic", "query", "oauth", "mtls", "own", "none"))
	}
	f.without("the form is "+string(c.Form), slices.DeleteFunc(all, func(key string) bool { return slices.Contains(settings[c.Form], key) })...)

	switch c.Form {
	case "none", Own:
		f.without("the form is "+string(c.Form), "secret")
		if c.Form == "none" {
			c.Form = ""
		}
		return c
	case Header:
		header := f.need("header")
		c.Header, c.Prefix = header.string(), f.get("prefix").string()
		if header.present() && (!httpguts.ValidHeaderFieldName(c.Header) || !text.Plain(c.Prefix)) {
			header.fail("%q cannot be the name of a header, or %q its start", c.Header, c.Prefix)
		}
	case Basic:
		if c.User = f.get("user").words(); strings.Contains(c.User, ":") {
			f.get("user").fail("a user's name cannot have a colon; the password is the secret")
		}
	case Query:
		c.Query = f.need("query").words()
	case OAuth:
		c.TokenURL, c.ClientID, c.Audience = readURL(f.need("token_url"), "https", "http"), f.need("client_id").words(), f.filled("audience").words()
		if u := c.TokenURL; u != nil && u.Scheme == "http" && !IsLoopback(u.Hostname()) {
			f.get("token_url").fail("the client secret would cross the network unencrypted: use https")
		}
		for _, s := range f.get("scopes").items() {
			c.Scopes = append(c.Scopes, s.words())
		}
	}
	c.Secret = f.need("secret").name()
	return c
}
