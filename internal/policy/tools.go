package policy

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/behalf-iam/behalf/internal/base/hostname"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/aws"
	"github.com/behalf-iam/behalf/internal/wire/schema"
)

// The kinds of tool.
const (
	HTTP   = "http"
	MCP    = "mcp"
	Tunnel = "tunnel"
	Agent  = "agent"
	AWS    = "aws"
	// PartnerTool is a tool of a partner, which the sidecar reaches by itself.
	PartnerTool = "partner"
)

// ServeAction is the action that an agent must be granted on a tool to answer for it.
const ServeAction = "serve"

// Tools are all that agents can reach.
type Tools struct {
	// Labelled says that some tool has labels.
	Labelled bool
	// Issuer is the URL under which the server issues leases, or is empty.
	Issuer string

	All       []*Tool // each tool, at its first host
	Enforcers []*Enforcer
	// Hosts has each tool once for each of its hosts.
	Hosts  []*Tool
	byName map[string]*Tool
	byHost map[string]*Tool
}

// A Tool is something that agents call, as it is at one host or on one route.
type Tool struct {
	Name string
	Kind string
	Line int // in its file
	// Inside says that the tool lies within the server's own trust boundary, on the word of the policy's signer.
	Inside bool
	// Agent names the agent that answers, for a tool of the kind agent.
	Agent string
	// Visit says where a partner's tool is.
	Visit *api.Visit
	// Env names the variables from which the tool's clients take a credential.
	Env []string

	// Host is the name that agents call, with a port unless it is 443 or 80. A
	// first label of * stands for any one label.
	Host string
	// Upstream is where calls go, or nil if calls go to https://Host.
	Upstream *url.URL
	CA
	Routes []Route
	// Operations, if there are any, are all that may be asked of the tool.
	Operations []*schema.Operation
	MCPSettings
	// AWS is set for a tool of the kind aws. Region is then the first of the tool's regions.
	AWS    *aws.Endpoint
	Region string
	// Outbound says that this Tool is the way from a local tool to one of the hosts that the local tool may reach.
	Outbound bool

	Credential Credential
	// Secrets names all the secrets that are sent to the host, on any route.
	Secrets []string

	EncodedSlashes bool // %2F may be part of a segment
	Cookies        bool // cookies pass, although the credential is ours
	PrivateKeys    bool // a request may carry a private key
	MaskSecrets    bool // a secret in a body is overwritten, and the request goes on
	// These headers and parameters would make a request do more than its method and path say.
	RefusedHeaders, RefusedParameters []string

	// Destination names everything that decides who receives the secret. It
	// includes the path, because one host may serve many tenants.
	Destination string
	credential  node
	labellings  []labelling
}

// A Route gives some requests an action or settings of their own.
type Route struct {
	Method string // or "*"
	Path   scope.Pattern
	Folded scope.Pattern // Path, for matching what Fold returns
	Action string        // empty: the method's
	Tool   *Tool         // with the route's settings
	// Refusal, if it is set, says why no grant allows these requests.
	Refusal string

	node node
}

// Named returns the tool with that name, or nil.
func (ts *Tools) Named(name string) *Tool { return ts.byName[name] }

// ForHost returns the tool at a host as [hostname.Canonical] writes it, or nil.
func (ts *Tools) ForHost(host string) *Tool {
	if t := ts.byHost[host]; t != nil {
		return t
	}
	_, parent, _ := strings.Cut(host, ".")
	return ts.byHost["*."+parent]
}

// Names lists the tools.
func (ts *Tools) Names() (names []string) {
	for _, t := range ts.All {
		names = append(names, t.Name)
	}
	return names
}

// Needs names the secrets without which t cannot be called.
func (t *Tool) Needs() []string {
	if t.Command != nil {
		return t.Command.secrets()
	}
	return strings.Fields(t.Credential.Secret)
}

// Scrubbed reports whether replies from t could hold a credential of ours.
func (t *Tool) Scrubbed() bool { return len(t.Secrets) > 0 || t.Credential.Federated() }

// Wildcard reports whether t has many hosts.
func (t *Tool) Wildcard() bool { return strings.HasPrefix(t.Host, "*.") }

// Target returns where a call to t at host goes.
func (t *Tool) Target(host string) *url.URL {
	if t.Upstream != nil {
		return t.Upstream
	}
	return &url.URL{Scheme: "https", Host: host}
}

// Variants returns the tools at each host and on each route.
func (ts *Tools) Variants() (all []*Tool) {
	for _, t := range ts.Hosts {
		all = append(all, t.variants()...)
	}
	return all
}

func (t *Tool) variants() []*Tool {
	all := []*Tool{t}
	for _, r := range t.Routes {
		if r.Tool != t {
			all = append(all, r.Tool)
		}
	}
	return all
}

// TokenBlind reports whether the named tool never takes an agent's own login.
func (ts *Tools) TokenBlind(name string) bool {
	return !slices.ContainsFunc(ts.Variants(), func(t *Tool) bool {
		return t.Name == name && t.Credential.Form == Own
	})
}

// Hints describes the tools of some scopes to the sidecar.
func (ts *Tools) Hints(scopes scope.Set) (hints []api.ToolHint) {
	for _, t := range ts.All {
		if scopes.Names(t.Name) {
			hints = append(hints, ts.hintFor(t))
		}
	}
	return hints
}

func (ts *Tools) hintFor(t *Tool) api.ToolHint {
	hint := api.ToolHint{
		Name:   t.Name,
		Host:   t.Host,
		Env:    t.Env,
		Own:    t.Credential.Form == Own,
		MCP:    t.Kind == MCP,
		Tunnel: t.Kind == Tunnel,
		Region: t.Region,
		Visit:  t.Visit,
	}
	for _, v := range ts.Variants() {
		if v.Name == t.Name && v.Credential.Cloud() {
			hint.Cloud = string(v.Credential.Form)
		}
	}
	for _, at := range ts.Hosts {
		if at.Name == t.Name && at != t {
			hint.Also = append(hint.Also, at.Host)
		}
	}
	return hint
}

// WithPorts lists the hosts that have a port of their own.
func (ts *Tools) WithPorts() (hosts []string) {
	for _, t := range ts.Hosts {
		if (&url.URL{Host: t.Host}).Port() != "" {
			hosts = append(hosts, t.Host)
		}
	}
	return hosts
}

// ServedBy returns the tools for which an agent answers.
func (ts *Tools) ServedBy(agent string) []*Tool {
	return slices.DeleteFunc(slices.Clone(ts.All), func(t *Tool) bool { return t.Kind != Agent || t.Agent != agent })
}

// tools reads the file of tools.
func (r *reader) tools(idp *IdP) Tools {
	top := r.document(ToolsFile, "issuer", "tools", "enforcers")
	ts := Tools{Issuer: baseURL(top.filled("issuer")), byName: map[string]*Tool{}, byHost: map[string]*Tool{}}
	perHost := []string{
		"host", "upstream", "ca", "routes", "openapi", "labels", "credential",
		"encoded_slashes", "cookies", "private_keys", "mask_secrets", "refuse_headers", "refuse_parameters",
	}
	perTool := []string{"kind", "agent", "boundary", "env", "also", "server", "channel"}

	for _, n := range top.get("tools").named() {
		f := n.fields(slices.Concat(perTool, perHost, mcpKeys(), awsKeys())...)
		common := readCommonSettings(f)
		if common.Kind == AWS {
			ts.byName[n.key] = ts.addAWS(f, common)
		} else {
			f.without("the kind is not aws", awsKeys()...)
			ts.byName[n.key] = ts.addHost(f, common)
		}
		ts.All = append(ts.All, ts.byName[n.key])
		for _, more := range f.get("also").items() {
			ts.addHost(more.fields(perHost...), common)
		}
	}

	for _, t := range ts.Variants() {
		for _, by := range t.labellings {
			ts.Labelled = true
			if !ts.mayHave(t.Name, by.actions) {
				by.node.warn("%s has no action %s, so these labels are never given", t.Name, by.node.key)
			}
		}
		ts.checkObtainable(t, idp)
	}
	ts.readEnforcers(top.get("enforcers"))
	return ts
}

// readCommonSettings reads the settings that a tool has at all of its hosts.
func readCommonSettings(f fields) Tool {
	common := Tool{
		Name: f.key,
		Line: f.line,
		Kind: f.filled("kind").oneOf(HTTP, MCP, Tunnel, Agent, AWS, PartnerTool),
		Env:  readEnv(f.get("env")),
	}
	common.labellings = readLabellings(f.get("labels")) // the tool's other hosts have these labels too
	common.Inside = f.filled("boundary").oneOf("across", "inside") == "inside"

	if common.Kind == MCP {
		common.MCPSettings = readMCP(f)
	} else {
		f.without("the kind is not mcp", mcpKeys()...)
	}
	if common.Kind == Agent {
		common.Agent = cmp.Or(f.filled("agent").name(), common.Name)
	} else {
		f.without("the kind is "+common.Kind, "agent")
	}
	if common.Kind == PartnerTool {
		common.Visit = readPartnerTool(f)
	} else {
		f.without("the kind is not partner", "server", "channel")
	}
	return common
}

// checkObtainable reports a federated credential that the policy gives the server no means to obtain.
func (ts *Tools) checkObtainable(t *Tool, idp *IdP) {
	c := &t.Credential
	if c.Leased() && ts.Issuer == "" {
		t.credential.fail(
			"the form %s needs issuer at the top of this file: the URL at which the server's public keys are published",
			c.Form)
	}

	fromIdP := c.Federated() && !c.Leased()
	agentsRegistered := idp != nil && len(idp.Agents) > 0
	serverCanExchange := idp != nil && idp.Exchange != nil && c.Form != AsLinked
	if fromIdP && !agentsRegistered && !serverCanExchange {
		t.credential.fail("the form %s needs a registration under idp in %s: in agents, or for xaa in exchange",
			c.Form, PeopleFile)
	}
}

// Uses reports whether some tool's credential has a form.
func (ts *Tools) Uses(form Form) bool { return len(ts.WithForm(form)) > 0 }

// WithForm returns the tools whose credential has a form, each at the first host or route that has the credential.
func (ts *Tools) WithForm(form Form) (tools []*Tool) {
	for _, t := range ts.Variants() {
		same := func(other *Tool) bool {
			return other.Name == t.Name && other.Credential.String() == t.Credential.String()
		}
		if t.Credential.Form == form && !slices.ContainsFunc(tools, same) {
			tools = append(tools, t)
		}
	}
	return tools
}

// HostFor makes up a host, under a domain, for a tool that has no host of its own.
func HostFor(name, domain string) string {
	return strings.NewReplacer("@", "-", ".", "-").Replace(strings.ToLower(name)) + "." + domain
}

// addHost adds a copy of t at the host that f describes, and returns the copy.
func (ts *Tools) addHost(f fields, t Tool) *Tool {
	switch {
	case t.AWS != nil:
		t.Host = t.AWS.Host
	case t.Command == nil || f.get("host").present():
		t.Host = readHost(f.need("host"))
	default:
		t.Host = HostFor(t.Name, "mcp")
	}
	ts.checkHost(f.get("host"), &t)

	if t.Kind == Tunnel {
		t.Upstream = readURL(f.filled("upstream"), "tcp")
		f.without("a tunnel's content is not seen", "ca", "routes", "openapi", "credential",
			"encoded_slashes", "cookies", "private_keys", "mask_secrets", "refuse_headers", "refuse_parameters")
	} else {
		t.Upstream = readURL(f.filled("upstream"), "https", "http")
	}
	if t.Kind == Agent {
		f.without("an agent is reached over its own channel", "upstream", "ca")
	}

	t.CA = readCA(f.filled("ca"))
	t.RefusedHeaders = f.get("refuse_headers").names()
	t.RefusedParameters = f.get("refuse_parameters").names()
	t.MaskSecrets = f.filled("mask_secrets").bool()
	if t.Kind == AWS {
		f.without("a request to AWS has a checksum of its body", "mask_secrets")
	}

	t.readSettings(f)
	for _, n := range f.get("routes").items() {
		t.Routes = append(t.Routes, readRoute(n, &t))
	}
	if n := f.filled("openapi"); n.present() {
		t.readOpenAPI(n)
	}
	if t.Command != nil {
		t.Destination = t.Command.destination()
	}

	t.shareWithRoutes()
	ts.Hosts = append(ts.Hosts, &t)
	ts.byHost[t.Host] = &t
	return &t
}

// checkHost reports a host that is taken, or that no client would send to the sidecar.
func (ts *Tools) checkHost(n node, t *Tool) {
	if other := ts.byHost[t.Host]; other != nil && t.Host != "" {
		n.fail("%s is already the host of %s", t.Host, other.Name)
	}
	if t.Host == api.SelfHost {
		n.fail("%s is where an agent asks about itself", t.Host)
	}
	if IsLoopback((&url.URL{Host: t.Host}).Hostname()) {
		n.warn("clients send nothing for %s to a proxy: give the tool a name such as %s.test, and put the address under upstream",
			t.Host, t.Name)
	}
}

// shareWithRoutes gives t and each of its routes the secrets and the operations of the whole host.
func (t *Tool) shareWithRoutes() {
	variants := t.variants()
	for _, v := range variants {
		for _, name := range v.Needs() {
			if !slices.Contains(t.Secrets, name) {
				t.Secrets = append(t.Secrets, name)
			}
		}
	}
	for _, v := range variants {
		v.Secrets = t.Secrets
		v.Operations = t.Operations
	}
}

// readSettings reads what a route can set as well as a host.
func (t *Tool) readSettings(f fields) {
	t.labellings = slices.Concat(t.labellings, readLabellings(f.filled("labels")))
	if n := f.filled("encoded_slashes"); n.present() {
		t.EncodedSlashes = n.bool()
	}
	if n := f.filled("cookies"); n.present() {
		t.Cookies = n.bool()
	}
	if n := f.filled("private_keys"); n.present() {
		t.PrivateKeys = n.bool()
	}

	credential := f.filled("credential")
	if !credential.present() {
		return
	}
	if t.Kind == Agent {
		credential.fail("an agent never gets a credential: it is told who is calling")
	}
	t.Credential = readCredential(credential, t.Name)
	t.credential = credential
	t.completeAWS(credential)
	t.Destination = t.destination()
	t.checkExposure(credential)
}

// destination returns the text to which the secret of t's credential is pinned.
func (t *Tool) destination() string {
	where := t.Target(t.Host).String() + t.Path
	if t.Upstream != nil && t.Wildcard() {
		where += " as " + t.Host
	}

	// The secret's place in the request is pinned too. A tool takes other places for content,
	// and may show what it finds there.
	switch c := t.Credential; {
	case c.TokenURL != nil:
		where += " by way of " + c.TokenURL.String()
	case c.Form == XAA:
		where += " by way of " + c.Audience
	case c.Form == Query:
		where += " in the parameter " + c.Query
	case c.Form == Header && !strings.EqualFold(c.Header, "Authorization"):
		where += " in the header " + strings.ToLower(c.Header)
	case c.Form == MTLS:
		where += " as a client certificate"
	}
	return where + t.words()
}

// checkExposure reports a credential that would reach strangers, or would be sent without TLS.
func (t *Tool) checkExposure(credential node) {
	if t.Credential.Secret == "" && !t.Credential.Federated() {
		return
	}

	target := t.Target(t.Host)
	parent, _, _ := strings.Cut(strings.TrimPrefix(t.Host, "*."), ":")
	suffix, _ := publicsuffix.PublicSuffix("x." + parent)
	switch {
	case t.Wildcard() && t.Upstream == nil && t.AWS == nil && len(suffix) >= len(parent):
		credential.fail("anyone can have a name under %s, and would be sent the secret: name the hosts", parent)
	case t.Credential.Form == MTLS && target.Scheme != "https":
		credential.fail("a client certificate needs an https upstream")
	case target.Scheme == "http" && !IsLoopback(target.Hostname()):
		secret := cmp.Or(t.Credential.Secret, "that is obtained")
		credential.warn("the secret %s would cross the network unencrypted", secret)
	}
}

func readHost(n node) string {
	name, wildcard := strings.CutPrefix(n.string(), "*.")
	host, ok := hostname.Canonical(name)
	isAddress := strings.HasPrefix(host, "[") || strings.Trim(host, "0123456789.:") == ""
	if n.present() && (!ok || wildcard && isAddress) {
		n.fail("a host is a name and optionally a port, as in api.example.com or \"*.example.com\", with no scheme or path")
	}
	if wildcard {
		return "*." + host
	}
	return host
}

func readURL(n node, schemes ...string) *url.URL {
	if !n.present() {
		return nil
	}
	u, err := url.Parse(n.string())
	if err != nil || !isPlainURL(u, schemes) {
		// The value is not repeated, because it may hold a password.
		n.fail("%s is a URL with no user, password or query, as in %s://api.example.com:8443", n.key, schemes[0])
		return nil
	}
	if n.key == "upstream" {
		u.Path = strings.TrimRight(u.Path, "/") // the request's path follows
	}
	return &url.URL{Scheme: u.Scheme, Host: strings.ToLower(u.Host), Path: u.Path}
}

// isPlainURL reports whether u has one of the schemes, a valid host, and nothing else but a path.
// The scheme tcp has no default port, so such a URL must name a port.
func isPlainURL(u *url.URL, schemes []string) bool {
	if !slices.Contains(schemes, u.Scheme) || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return false
	}
	_, validHost := hostname.Canonical(u.Host)
	return validHost && (u.Scheme != "tcp" || u.Port() != "")
}

func readEnv(n node) []string {
	var names []string
	for _, item := range n.items() {
		name := item.string()
		if !isVariable(name) {
			item.fail("%q cannot be the name of a variable", name)
		}
		names = append(names, name)
	}
	return names
}

func readRoute(n node, tool *Tool) Route {
	n.key = "a route"
	f := n.fields("match", "action", "refuse", "labels", "credential", "encoded_slashes", "cookies", "private_keys")
	match := f.need("match")
	action := f.filled("action")

	method, path, _ := strings.Cut(strings.TrimSpace(match.string()), " ")
	path = strings.TrimSpace(path)
	pattern, err := scope.ParsePattern(path)
	switch {
	case !match.present():
	case err != nil:
		match.fail("%v", err)
	case method != "*" && !IsMethod(method), !strings.HasPrefix(path, "/"):
		match.fail("write a method in capitals or *, a space and a path, as in POST /refunds")
	case strings.ContainsAny(path, "?#{}"):
		match.fail("a route matches the path alone, with * for a segment that varies, as in POST /orders/*/refund")
	}
	if action.present() && !scope.IsAction(action.string()) {
		action.fail("an action is %s", scope.ActionRule)
	}

	folded, _ := scope.ParsePattern(Fold(path)) // folding makes nothing longer
	route := Route{
		Method:  method,
		Path:    pattern,
		Folded:  folded,
		Action:  action.string(),
		Tool:    tool,
		Refusal: f.filled("refuse").words(),
		node:    n,
	}
	if route.Refusal != "" {
		f.without("the route is refused", "action", "credential")
		route.Action = "refused" // so that no other spelling of its path passes
		return route
	}

	settings := []string{"labels", "credential", "encoded_slashes", "cookies", "private_keys"}
	if slices.ContainsFunc(settings, func(key string) bool { return f.get(key).present() }) {
		own := *tool
		own.readSettings(f)
		route.Tool = &own
	} else {
		f.need("action")
	}
	return route
}
