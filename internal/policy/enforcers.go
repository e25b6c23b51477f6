package policy

import (
	"slices"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// An Enforcer is a proxy or a service that stands before some tools in place of the gateway,
// and asks the server about each request.
type Enforcer struct {
	Name   string
	Secret string // names the secret with which the enforcer proves itself
	Tools  []string
}

// Destination is where the enforcer's secret is pinned.
func (e *Enforcer) Destination() string { return "the check of the enforcer " + e.Name }

// Enforced returns the named tool if some enforcer stands before it, or nil.
func (ts *Tools) Enforced(name string) *Tool {
	if slices.ContainsFunc(ts.Enforcers, func(e *Enforcer) bool { return slices.Contains(e.Tools, name) }) {
		return ts.Named(name)
	}
	return nil
}

// Audience returns the audience of the leases that agents themselves hold for t.
func (t *Tool) Audience() string { return "https://" + t.Host }

func (ts *Tools) readEnforcers(all node) {
	for _, n := range all.named() {
		f := n.fields("secret", "tools")
		e := &Enforcer{Name: n.key, Secret: f.need("secret").name(), Tools: f.need("tools").names()}
		if ts.Issuer == "" {
			n.fail("an enforcer needs issuer at the top of this file: the URL at which agents reach the server")
		}
		if slices.ContainsFunc(ts.Enforcers, func(other *Enforcer) bool { return other.Secret == e.Secret }) {
			f.get("secret").fail("each enforcer needs a secret of its own")
		}
		for _, name := range e.Tools {
			switch t := ts.Named(name); {
			case t == nil:
				f.get("tools").fail("there is no tool %q: %s", name, text.Suggest(name, ts.Names()))
			case t.Kind != HTTP || t.Wildcard():
				f.get("tools").fail("an enforcer can stand only before a tool of the kind http, with one host name")
			case ts.leasesFor(t.Audience()):
				// The receiver of that credential would take the agent's lease for the gateway's,
				// and so for a request that has been decided.
				f.get("tools").fail("%s is the audience of a credential in this file: give that another", t.Audience())
			}
		}
		ts.Enforcers = append(ts.Enforcers, e)
	}
}

// leasesFor reports whether the gateway issues leases with an audience, as some tool's credential.
func (ts *Tools) leasesFor(audience string) bool {
	return slices.ContainsFunc(ts.Variants(), func(v *Tool) bool {
		return v.Credential.Leased() && v.Credential.Audience == audience
	})
}
