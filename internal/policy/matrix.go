package policy

import (
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/aws"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

const (
	// MaxRecheck is the standard's limit on the time between admissions.
	MaxRecheck = 300 * time.Second
	// MaxDepth is the most hand-overs that any class may allow.
	MaxDepth = 16
)

// Assurance says how well an agent's key is known to be protected.
type Assurance string

// The levels of assurance, weakest first.
const (
	Software    Assurance = "software"
	HardwareKey Assurance = "hardware_key"
	Attested    Assurance = "attested"
)

// AtLeast reports whether a is as strong as b. An unknown level is weaker than any.
func (a Assurance) AtLeast(b Assurance) bool {
	order := []Assurance{Software, HardwareKey, Attested}
	return slices.Index(order, a) >= max(slices.Index(order, b), 0)
}

// The Matrix says who answers for each class of action.
type Matrix struct {
	Owners          []string // roles that may sign the next version
	Auditors        []string // roles that may, like owners, read the whole log
	RequirePresence bool     // of owners, when they sign or renew
	PrivateHome     bool     // every run must be private
	RecheckEvery    time.Duration
	Classes         []*Class
	Agents          []AgentLimit
	Webhook         Webhook
	ReviewEvery     time.Duration // of each agent
	RotateEvery     time.Duration // agents' keys; zero is never
	Attestation     *attest.Policy
	Sigstore        *BundleSigner // who must sign each version as well, or nil
}

// A Webhook is told of held requests. Its fields name secrets, because a URL such
// as Slack's is itself a secret. The fields are empty if there is no webhook.
type Webhook struct{ URL, Key string }

// Where the webhook's secrets are pinned. Their values never go to a tool, and
// a tool's secret never goes to the webhook.
const (
	WebhookURL = "the webhook, as its address"
	WebhookKey = "the webhook, as its signing key"
)

// A Class is a set of actions and the terms on which agents may take them.
type Class struct {
	Name             string
	Line             int // in the matrix
	Actions          []scope.Scope
	Accountable      []string
	HumansDecide     string
	RequirePresence  bool // of whoever signs a grant or an approval
	RequireIsolation bool
	MinAssurance     Assurance
	MaxGrant         time.Duration
	MaxDepth         int
	// Limits are for each grant that a person signs, together with all grants below that grant.
	Limits grant.Limits

	// An agent acts alone if Always is set, or where Autonomous holds.
	Always     bool
	Autonomous *Rule
	// MaxRisk, if it is set, is the highest risk of the agent's person at which the agent ever acts alone.
	MaxRisk  Risk
	Approval Approval
}

// Approval says who releases a request that an agent may not make alone.
type Approval struct {
	Roles   []string
	Quorum  int
	Timeout time.Duration
	// ExcludeGrantor keeps the person who signed the chain from approving under it.
	ExcludeGrantor bool
	// Confirm, if it is set, is how the IdP must confirm each approver as well.
	Confirm string
	// EscalateTo may approve as well, once a request has waited for EscalateAfter.
	EscalateTo    []string
	EscalateAfter time.Duration
}

// RolesAfter returns the roles that may approve a request which has waited so long.
func (a *Approval) RolesAfter(waited time.Duration) []string {
	if waited < a.EscalateAfter {
		return a.Roles
	}
	return slices.Concat(a.Roles, a.EscalateTo)
}

func (r *reader) matrix(p *Policy) Matrix {
	f := r.document(MatrixFile, "owners", "auditors", "require_presence", "private_home",
		"recheck_every", "review_every", "rotate_every", "attestation", "sigstore", "webhook", "agents", "classes")
	owners := f.need("owners")
	m := Matrix{
		Owners:          owners.names(),
		Auditors:        p.roles(f.get("auditors")),
		RequirePresence: f.filled("require_presence").bool(),
		PrivateHome:     f.filled("private_home").bool(),
		RecheckEvery:    f.filled("recheck_every").duration(time.Minute, MaxRecheck),
		ReviewEvery:     f.filled("review_every").duration(90*24*time.Hour, 3660*24*time.Hour),
		RotateEvery:     f.filled("rotate_every").duration(0, 3660*24*time.Hour),
		Agents:          readAgentLimits(f.filled("agents")),
		Attestation:     readAttestation(f.filled("attestation"), true),
		Sigstore:        readSigstore(f.filled("sigstore")),
	}
	if m.RotateEvery > 0 && m.RotateEvery < 7*24*time.Hour {
		f.get("rotate_every").warn("an identity has room for about 200 rotations, after which it must be enrolled afresh")
	}
	webhook := f.filled("webhook").fields("url_secret", "signing_secret")
	m.Webhook = Webhook{webhook.need("url_secret").name(), webhook.need("signing_secret").name()}

	// Without such an owner, nobody could ever sign the version after this one.
	canSignNext := func(person *signoff.Person) bool {
		return person.HasRole(m.Owners) && person.CanSign(m.RequirePresence)
	}
	if owners.present() && len(p.People) > 0 && !slices.ContainsFunc(p.People, canSignNext) {
		if m.RequirePresence {
			owners.fail("require_presence is set, and no owner in %s has a security key or a passkey", PeopleFile)
		} else {
			owners.fail("nobody in %s has one of these roles and a key, so nobody could sign the next version", PeopleFile)
		}
	}

	for _, n := range f.get("classes").named() {
		m.Classes = append(m.Classes, readClass(n, p))
	}
	m.warnOfUnclassedRoutes(&p.Tools)
	return m
}

func (m *Matrix) warnOfUnclassedRoutes(tools *Tools) {
	for _, t := range tools.Hosts {
		for _, route := range t.Routes {
			namesAction := route.node.present() && route.Action != "" && route.Refusal == ""
			if namesAction && len(m.ClassesOf(t.Name, route.Action)) == 0 {
				route.node.warn("%s:%s is in no class of the matrix, so it is always denied", t.Name, route.Action)
			}
		}
	}
}

func readClass(n node, p *Policy) *Class {
	f := n.fields("actions", "accountable", "humans_decide", "autonomous", "approval",
		"require_presence", "require_isolation", "min_assurance",
		"max_grant", "max_depth", "max_risk", "rate", "uses")
	levels := []string{string(Software), string(HardwareKey), string(Attested)}
	c := &Class{
		Name:             n.key,
		Line:             n.line,
		Accountable:      p.roles(f.need("accountable")),
		HumansDecide:     f.need("humans_decide").words(),
		RequirePresence:  f.filled("require_presence").bool(),
		RequireIsolation: f.filled("require_isolation").bool(),
		MinAssurance:     Assurance(f.filled("min_assurance").oneOf(levels...)),
		MaxGrant:         f.need("max_grant").duration(0, 366*24*time.Hour),
		Limits:           readLimits(f),
		MaxDepth:         f.filled("max_depth").int(0, 0, MaxDepth),
	}
	c.Actions = readActions(f.need("actions"), &p.Tools)

	// A lone word is no rule, so the word was meant to be never or always.
	autonomous := f.need("autonomous")
	if text.IsName(autonomous.string()) && !strings.HasPrefix(autonomous.string(), "input.") {
		c.Always = autonomous.oneOf("never", "always") == "always"
	} else {
		c.Autonomous = autonomous.rule(false)
	}

	if risk := f.filled("max_risk"); risk.present() {
		c.MaxRisk = Risk(risk.oneOf(Risks()...))
		if p.IdP == nil || p.IdP.RiskEvery == 0 {
			risk.fail("nobody's risk is known: set risk_every under idp in %s", PeopleFile)
		}
	}
	c.Approval = readApproval(f.filled("approval"), c, p)
	return c
}

func readApproval(n node, c *Class, p *Policy) Approval {
	f := n.fields("roles", "quorum", "timeout", "exclude_grantor", "escalate", "confirm")
	escalate := f.filled("escalate").fields("after", "roles")
	a := Approval{
		Roles:          c.Accountable,
		Quorum:         f.filled("quorum").int(1, 1, 16),
		Timeout:        f.filled("timeout").duration(5*time.Minute, 24*time.Hour),
		ExcludeGrantor: f.filled("exclude_grantor").bool(),
		EscalateTo:     p.roles(escalate.need("roles")),
		EscalateAfter:  escalate.need("after").duration(0, 24*time.Hour),
	}
	if n := f.filled("roles"); n.present() {
		a.Roles = p.roles(n)
	}
	if confirm := f.filled("confirm"); confirm.present() {
		a.Confirm = confirm.oneOf(Push, CIBA)
		if p.IdP == nil || a.Confirm == Push && p.IdP.Service == nil || a.Confirm == CIBA && p.IdP.CIBA == nil {
			confirm.fail("push needs service, and ciba needs ciba, under idp in %s", PeopleFile)
		}
	}
	if a.EscalateAfter >= a.Timeout && escalate.present() {
		escalate.fail("the request would time out before it is escalated")
	}

	roles := a.RolesAfter(a.Timeout)
	tooFew := len(p.People.WithRole(roles)) < a.Quorum || a.ExcludeGrantor && len(p.People) <= a.Quorum
	if tooFew && n.present() && !p.byGroup(roles...) {
		n.warn("too few people have these roles for the quorum to be met")
	}
	return a
}

// Named returns the class with that name, or nil.
func (m *Matrix) Named(name string) *Class {
	for _, c := range m.Classes {
		if c.Name == name {
			return c
		}
	}
	return nil
}

func (p *Policy) roles(n node) []string {
	names := n.names()
	for _, role := range names {
		if !p.hasRole(role) {
			n.warn("nobody in %s has the role %q", PeopleFile, role)
		}
	}
	return names
}

// ClassesOf returns the classes that hold an action.
func (m *Matrix) ClassesOf(tool, action string) (classes []*Class) {
	for _, c := range m.Classes {
		if slices.ContainsFunc(c.Actions, func(s scope.Scope) bool { return s.MatchAction(tool, action) }) {
			classes = append(classes, c)
		}
	}
	return classes
}

// ClassesIn returns the classes that hold any action of s.
func (m *Matrix) ClassesIn(s scope.Scope) (classes []*Class) {
	for _, c := range m.Classes {
		if slices.ContainsFunc(c.Actions, s.SharesAction) {
			classes = append(classes, c)
		}
	}
	return classes
}

// ActionsOf lists what the classes hold of a tool, as scopes.
func (p *Policy) ActionsOf(tool string) (scopes []string) {
	for _, c := range p.Matrix.Classes {
		for _, s := range c.Actions {
			if s.Tool() == "*" || s.Tool() == tool {
				scopes = append(scopes, tool+strings.TrimPrefix(s.String(), s.Tool()))
			}
		}
	}
	if t := p.Tools.Named(tool); t != nil && t.Kind == AWS { // or a class for all tools would offer aws:read
		scopes = slices.DeleteFunc(scopes, func(s string) bool { return strings.Count(s, ":") < 2 })
	}
	return scopes
}

// A Granting is what the matrix needs to know about a grant.
type Granting struct {
	Person   string
	Groups   []string // the groups that the person's sign-off showed
	Presence bool     // whether the person's sign-off proved presence
	Life     time.Duration
	Depth    int // hand-overs since the person
}

// MayGrant returns why the policy does not let s be granted so, or nil.
func (p *Policy) MayGrant(s scope.Scope, g Granting) *problem.Problem {
	tool := p.Tools.Named(s.Tool())
	if tool == nil {
		suggestion := text.Suggest(s.Tool(), p.Tools.Names())
		return problem.New(problem.UnknownTool, "the policy has no tool %q: %s", s.Tool(), suggestion).
			Try("if you do mean %s, add it with behalf tool add %[1]s if that is a preset, or else in %s",
				s.Tool(), ToolsFile)
	}

	pattern := s.Resource().String()
	mayBePath := strings.HasPrefix(pattern, "/") || strings.HasPrefix(pattern, "**")
	if (tool.Kind == HTTP || tool.Kind == Agent) && !mayBePath {
		return problem.New(problem.BadRequest,
			"the scope %q can match nothing: the resources of %s are paths", s, tool.Name).
			Try("start the pattern with /")
	}
	if tool.Kind == MCP && pattern != "**" &&
		!s.MatchAction(tool.Name, mcp.ReadResource) && !s.MatchAction(tool.Name, mcp.GetPrompt) {
		return problem.New(problem.BadRequest,
			"the scope %q can match nothing: a call of an MCP tool has arguments, and no resource", s).
			Try("leave the pattern out; a constraint in %s can bound the arguments", CatalogFile)
	}
	if tool.Kind == AWS {
		if refusal := aws.CheckScope(s); refusal != nil {
			return refusal
		}
	}

	classes := p.Matrix.ClassesIn(s)
	if len(classes) == 0 {
		suggestion := text.Suggest(s.String(), p.ActionsOf(tool.Name))
		return problem.New(problem.NoClass, "no class of the matrix holds %s, so nobody answers for it", s).
			Try("add it to a class in %s, or name another action (%s)", MatrixFile, suggestion)
	}
	person := p.Person(g.Person, g.Groups)
	for _, c := range classes {
		switch {
		case !person.HasRole(c.Accountable):
			return problem.New(problem.Forbidden, "%s is not accountable for %s: class %q needs the role %s",
				g.Person, s, c.Name, strings.Join(c.Accountable, " or ")).By(c.Name).
				Try("ask someone with that role to sign the grant")
		case g.Life > c.MaxGrant:
			longest := text.Duration(c.MaxGrant)
			return problem.New(problem.Forbidden, "class %q lets %s be granted for at most %s", c.Name, s, longest).
				By(c.Name).Try("use --for %s", longest)
		case g.Depth > c.MaxDepth:
			return problem.New(problem.Forbidden, "class %q lets %s be handed over %s, and this would be hand-over %d",
				c.Name, s, text.Count(c.MaxDepth, "time", "times"), g.Depth).By(c.Name).
				Try("leave that scope out, or have an owner raise the class's max_depth")
		case c.RequirePresence && !g.Presence:
			return problem.New(problem.Forbidden,
				"class %q needs a sign-off that proves presence to grant %s", c.Name, s).By(c.Name).
				Try("sign with a security key that asks for a touch (ssh-keygen -t ed25519-sk), or after behalf login")
		}
	}
	return nil
}
