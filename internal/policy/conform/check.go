package conform

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/policy"
)

type checker struct {
	*Report
	policy *policy.Policy
	server *Server
}

// Check judges a policy, and the server that runs it unless that is nil.
func Check(p *policy.Policy, profile Profile, server *Server) *Report {
	c := checker{newReport(profile.Or(p)), p, server}
	c.Live = server != nil
	for id, check := range map[string]func() string{Identity: c.identity, Delegation: c.delegation, Channels: c.channels, Admissibility: c.admissibility,
		Gates: c.gates, Matrix: c.matrix, Catalog: c.catalog, Provenance: c.provenance, SignOff: c.signOff} {
		c.row(id).Evidence = check()
	}
	if c.Live {
		for _, g := range slices.SortedFunc(slices.Values(server.Grants), func(a, b Grant) int { return cmp.Or(cmp.Compare(a.Agent, b.Agent), cmp.Compare(a.ID, b.ID)) }) {
			c.Fail(g.Lacks()...)
		}
	}
	return c.Report
}

// failClasses makes one finding of the classes that lack something, and returns how many do not.
func (c checker) failClasses(id string, lacks func(*policy.Class) bool, cause, fix string) string {
	all, f := c.policy.Matrix.Classes, Finding{Requirement: id, Fix: fix, File: policy.MatrixFile}
	var names []string
	for _, class := range all {
		if lacks(class) {
			names, f.Line = append(names, class.Name), cmp.Or(f.Line, class.Line)
		}
	}
	if f.Cause = cause + ": " + strings.Join(names, ", "); len(names) > 0 {
		c.Fail(f)
	}
	return fmt.Sprintf("%d of %s", len(all)-len(names), text.Count(len(all), "class", "classes"))
}

func (c checker) failTool(id string, t *policy.Tool, cause, fix string) {
	c.Fail(Finding{id, "the tool " + t.Name + " " + cause, fix, policy.ToolsFile, t.Line})
}

func (c checker) identity() string {
	return "each agent has its own Ockam identity; a key in hardware is required by " + c.failClasses(Identity,
		func(class *policy.Class) bool { return !class.MinAssurance.AtLeast(policy.HardwareKey) },
		"classes that take a software key", "give each min_assurance: hardware_key, and put agents' keys in hardware (docs/keys.md)")
}

func (c checker) delegation() string {
	for _, t := range c.policy.Tools.Variants() {
		switch {
		case t.Inside && t.Credential.Form == policy.Own: // across the boundary, that is a failure of the channel
			c.failTool(Delegation, t, "takes the agent's own login, which is authority that no grant bounds", "give it a credential that the server holds")
		case t.Cookies && t.Credential.Form != policy.Own:
			c.failTool(Delegation, t, "may hand the agent a session's cookie", "remove cookies: true")
		case t.Command != nil && t.Command.Unisolated:
			c.failTool(Delegation, t, "is a command that can read the server's keys", "let it be isolated")
		}
	}
	c.failClasses(Delegation, func(class *policy.Class) bool {
		return class.Always && slices.ContainsFunc(class.Actions, func(s scope.Scope) bool {
			return s.Action().String() == credentials || slices.ContainsFunc(c.policy.Tools.Hosts, func(t *policy.Tool) bool {
				return s.MatchAction(t.Name, credentials) && c.mintsUnasked(t)
			})
		})
	}, "classes in which an agent makes itself keys and tokens unasked", "give each autonomous: never")
	return "each request needs a signed chain of grants and its run's own channel; leases last at most " + text.Duration(policy.MaxLease)
}

// credentials is the action of routes that make keys and tokens.
const credentials = "credentials"

// mintsUnasked reports whether a tool has such a route, which no class leaves to a person.
func (c checker) mintsUnasked(t *policy.Tool) bool {
	return slices.ContainsFunc(t.Routes, func(r policy.Route) bool { return r.Action == credentials }) &&
		!slices.ContainsFunc(c.policy.Matrix.ClassesOf(t.Name, credentials), func(class *policy.Class) bool { return !class.Always })
}

func (c checker) channels() string {
	bound := map[string]bool{}
	for _, t := range c.policy.Tools.Variants() {
		if t.Inside || t.Command != nil && len(t.Command.Hosts) == 0 {
			continue
		}
		lack := c.unbound(t)
		if before, seen := bound[t.Name]; !seen || before {
			bound[t.Name] = lack == ""
		}
		fix := "reach it as an exposed agent (kind: agent)"
		if c.Profile == IdP {
			fix += ", by a federated lease or by a client certificate, over https"
		}
		if lack != "" {
			c.failTool(Channels, t, "lies across the trust boundary, and "+lack, fix+"; or, if it is within your own, declare boundary: inside")
		}
	}
	across, inside := len(bound), len(c.policy.Tools.All)-len(bound)
	maps.DeleteFunc(bound, func(_ string, ok bool) bool { return !ok })
	evidence := fmt.Sprintf("agents reach the server over Noise XX; of %s across the boundary, %d bound; %d inside it", text.Count(across, "tool", "tools"), len(bound), inside)
	if c.Profile == IdP && (c.policy.Tools.Uses(policy.MTLS) || c.policy.Tools.Uses(policy.AsLinked)) {
		evidence += "; a client certificate or a registration binds only the server, which the standard does not accept by itself"
	}
	return evidence
}

// unbound says what the way to a tool lacks, or is empty.
func (c checker) unbound(t *policy.Tool) string {
	switch form := t.Credential.Form; {
	case t.Kind == policy.Agent || t.Kind == policy.PartnerTool:
		return ""
	case t.Kind == policy.Tunnel || t.Command != nil:
		return "its connections are its client's own"
	case form == "":
		return "does not learn who calls it"
	case form == policy.Own:
		return "takes the agent's own static login"
	case form != policy.MTLS && !t.Credential.Federated():
		return "takes a static secret"
	case c.Profile == Ockam:
		return "is reached over TLS, where this profile needs Noise XX"
	case t.Target(t.Host).Scheme != "https":
		return "is reached unencrypted"
	}
	return ""
}

func (c checker) admissibility() string {
	m := &c.policy.Matrix
	if !slices.ContainsFunc(m.Attestation.Platforms, func(p *attest.Platform) bool { return slices.Contains(p.Agents, "*") }) {
		c.Fail(Finding{Admissibility, "an agent can be admitted without hardware evidence",
			`add a platform with agents: ["*"] under attestation; behalf attest measure prints one (docs/attestation.md)`, policy.MatrixFile, 1})
	}
	return fmt.Sprintf("identity, history, chain and channel are checked every %s, and a fork or drift revokes; %s", text.Duration(m.RecheckEvery),
		text.Count(len(m.Attestation.Platforms), "platform is named", "platforms are named"))
}

func (c checker) gates() string {
	if c.Profile == IdP && c.policy.IdP == nil {
		c.Fail(Finding{Gates, "the profile is anchored in an IdP, and the policy names none", "add idp (docs/idp.md), or use --profile ockam", policy.PeopleFile, 1})
	}
	evidence := fmt.Sprintf("the policy loads, and a receipt lasts %s, where the limit is %s", text.Duration(c.policy.Matrix.RecheckEvery), text.Duration(policy.MaxRecheck))
	if c.Live {
		evidence += map[bool]string{true: "; the server is strict", false: "; behalf serve --strict would enforce these rows"}[c.server.Strict]
	}
	return evidence
}

// signers counts those with one of the roles who can sign. A group at the IdP may have any number.
func (c checker) signers(roles []string) (n int) {
	if idp := c.policy.IdP; idp != nil && slices.ContainsFunc(slices.Concat(slices.Collect(maps.Values(idp.Groups))...), func(r string) bool { return slices.Contains(roles, r) }) {
		return math.MaxInt
	}
	for _, person := range c.policy.People {
		if person.HasRole(roles) && person.CanSign(false) {
			n++
		}
	}
	return n
}

func (c checker) matrix() string {
	c.failClasses(Matrix, func(class *policy.Class) bool {
		a := &class.Approval
		need := a.Quorum
		if a.ExcludeGrantor && c.signers(slices.Concat(a.Roles, a.EscalateTo, class.Accountable)) <= need {
			need++
		}
		return (!class.Always || class.MaxRisk != "") && c.signers(slices.Concat(a.Roles, a.EscalateTo)) < need
	}, "classes whose approval too few people can give", "give more people those roles, or lower the quorum")
	return "someone who can sign is accountable for " + c.failClasses(Matrix, func(class *policy.Class) bool { return c.signers(class.Accountable) == 0 },
		"classes for which nobody can answer", "give someone with a key or a login one of their roles") + ", and each credential has the matrix's hash"
}

func (c checker) catalog() string {
	catalog := &c.policy.Catalog
	for _, w := range c.policy.Warnings {
		if w.File == policy.CatalogFile {
			c.Fail(Finding{Catalog, w.Cause, "mend the constraint, or remove it", w.File, w.Line})
		}
	}
	evidence := text.Count(len(catalog.Constraints), "constraint", "constraints") + ", each held to its examples; an owner must sign every " + text.Duration(catalog.ResignEvery)
	if !c.Live {
		return evidence
	}
	age := c.server.Now.Sub(c.server.Signed)
	if age >= catalog.ResignEvery {
		c.Fail(Finding{Requirement: Catalog, Cause: "the catalog is stale", Fix: "behalf policy renew"})
	}
	return evidence + ", and last did " + text.Duration(age) + " ago"
}

func (c checker) provenance() string {
	const evidence = "no request is forwarded before its entry, with both hashes, is in the Merkle tree"
	if !c.Live {
		return evidence
	}
	if c.server.LogFault != nil {
		c.Fail(Finding{Requirement: Provenance, Cause: "the log cannot be written", Fix: "the server's output says why"})
	}
	return evidence + "; it has " + text.Count(c.server.Entries, "entry", "entries")
}

func (c checker) signOff() string {
	const with = "first list a security key (ssh-keygen -t ed25519-sk) or a login for each in people.yaml"
	if !c.policy.Matrix.RequirePresence {
		c.Fail(Finding{SignOff, "the policy can be signed without proof that a person is present", with + ", then set require_presence: true at the top", policy.MatrixFile, 1})
	} else if c.Live && !c.server.Presence {
		c.Fail(Finding{Requirement: SignOff, Cause: "the active version was signed without proof of presence", Fix: "sign a new version, with a security key or a login"})
	}
	return "each chain starts with a person's sign-off; proof of presence is required by " + c.failClasses(SignOff,
		func(class *policy.Class) bool { return !class.RequirePresence }, "classes that can be granted without proof of presence", with+", then give each require_presence: true")
}
