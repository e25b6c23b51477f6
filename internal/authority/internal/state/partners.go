package state

import (
	"errors"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/proof"
	"github.com/behalf-iam/behalf/ockam"
)

// This file takes in the agents of partners. Each grant of such an agent's chain becomes a grant of ours, narrowed,
// and under the person who answers for the partner. So all other code treats it as any grant. Such a grant admits
// nobody by itself: each admission takes a fresh proof from the agent's own server.

// The most that one partner may have here: agents and grants that are remembered, and requests that wait for people.
const (
	maxPartnersRemembered = 65536
	maxPartnersPending    = 256
)

// A PartnerChain is the proof with which a partner's agent has come.
type PartnerChain struct {
	Proof    *api.Proof
	Verified *proof.Verified
	// Peer is the change history of the agent, and Server is the identifier of the server whose log this is.
	Peer   *ockam.History
	Server ockam.Identifier
}

// AcceptPartnerChain records the grants of the chain that are new here. Doing so again changes nothing.
func (s *State) AcceptPartnerChain(b *entry.Batch, chain PartnerChain) *problem.Problem {
	v := chain.Verified
	partner := s.policy.PartnerWith(v.Server.Identifier())
	if partner == nil {
		return problem.New(problem.Forbidden, "the server %v is no partner of this one", v.Server.Identifier()).
			Try("an owner here can list it under partners in %s", policy.PeopleFile)
	}
	meant := v.ScopeAt(chain.Server, v.Scope)
	if len(meant.Meet(partner.Allow)) == 0 {
		return problem.New(problem.OutOfScope,
			"agents of %s may %s here, and the grant has none of that", partner.Name, partner.Allow).
			Try("ask for one of those scopes; the tool must have the same name on both sides")
	}
	if refusal := s.NotePartner(b, partner, v.Server); refusal != nil {
		return refusal
	}

	for i, g := range v.Chain {
		if known := s.grants[g.ID()]; known != nil && known.Hash == g.Hash {
			continue
		}
		history, scopes := chain.Peer, meant
		if isLast := i+1 == len(v.Chain); !isLast {
			history, _ = ockam.ParseHistory(chain.Proof.Chain[i+1].Signer) // verifying the proof has read it
			scopes = v.ScopeAt(chain.Server, g.Scope)
		}
		if refusal := s.checkPartnersRoom(partner.Name); refusal != nil {
			return refusal
		}
		refusal := s.HostGrant(b, partner, &chain.Proof.Chain[i], g, scopes.Meet(partner.Allow), history)
		if refusal != nil {
			return refusal
		}
	}
	return nil
}

// checkPartnersRoom is no rule of the audit, which forgets at other times than a server does.
func (s *State) checkPartnersRoom(partner string) *problem.Problem {
	remembered := 0
	for _, a := range s.byIdentifier {
		if a.partner == partner && a.revoked == nil {
			remembered += 1 + len(a.grants)
		}
	}
	if remembered < maxPartnersRemembered {
		return nil
	}
	return problem.New(problem.RateLimited, "%s has %d agents and grants here", partner, remembered).
		Try("use fewer, or shorter ones; an owner here can retire its old agents")
}

// checkPartnersPending keeps a partner, whose agents are as many as it likes, from flooding people.
func (s *State) checkPartnersPending(partner string) *problem.Problem {
	pending := 0
	for _, ap := range s.approvals {
		if a := s.byIdentifier[ap.entry.Identifier]; partner != "" && a != nil && a.partner == partner {
			pending++
		}
	}
	if pending < maxPartnersPending {
		return nil
	}
	return problem.New(problem.RateLimited, "the agents of %s have %d requests waiting for approval", partner, pending).
		Try("wait for people to answer some").After(time.Minute)
}

// checkPartnersName keeps an agent of our own from passing for a partner's.
func (s *State) checkPartnersName(name string) *problem.Problem {
	if at := strings.LastIndex(name, "@"); at < 0 || s.policy.Partner(name[at+1:]) == nil {
		return nil
	}
	return problem.New(problem.Forbidden, "%s is a name for a partner's agent", name).Try("choose another name")
}

// HostGrant records one verified link of a partner's chain, with the scopes that it has here.
func (s *State) HostGrant(
	b *entry.Batch, partner *policy.Partner, link *api.Link, g *grant.Grant, scopes scope.Set, history *ockam.History,
) *problem.Problem {
	if len(scopes) == 0 || !g.Scope.CoversAll(scopes) || !partner.Allow.CoversAll(scopes) {
		return problem.New(problem.OutOfScope,
			"agents of %s may %s here, and grant %s has none of that", partner.Name, partner.Allow, g.ID()).
			Try("ask for one of those scopes")
	}
	// An entry that could not be read back would stop every node, and every audit.
	if encoded, err := codec.Marshal(link); err != nil || codec.Unmarshal(encoded, new(api.Link)) != nil {
		return evidence.BadProof(errors.New("it is malformed"))
	}

	e := &entry.Entry{Partner: partner.Name, Link: link, Scopes: scopes, Agent: hostedName(g, partner.Name)}
	granting := policy.Granting{Person: partner.Person, Life: g.Life()}
	if g.Parent != "" {
		parent := s.grants[g.Parent[:min(len(g.Parent), 16)]]
		isPartners := parent != nil && parent.agent.partner == partner.Name && parent.person == partner.Person
		if !isPartners || parent.Hash != g.Parent || !parent.Active(b.Now) || g.Expires.After(parent.Expires) {
			return Inadmissible("the grant above %s does not stand here", g.ID()).Try(signAgain)
		}
		e.Parent, e.Delegator = parent.ID(), parent.Agent
		granting.Depth = parent.depth + 1
	}
	_, refusal := s.accept(b, e.Narrow(g), granting, history, e)
	return refusal
}

// hostedName returns the name that a partner's agent has here. Sub-agents are told apart by their grants, since this
// server does not learn when their names are free again.
func hostedName(g *grant.Grant, partner string) string {
	name := g.Agent
	room := 64 - len("@"+partner)
	if g.Parent != "" && g.Run != "" {
		return name[:min(len(name), room-9)] + "-" + g.ID()[:8] + "@" + partner
	}
	if len(name) > room {
		return name[:room-9] + "-" + g.Identifier.String()[1:9] + "@" + partner
	}
	return name + "@" + partner
}

// NotePartner keeps a partner's latest history, so that a key which it has replaced proves nothing.
func (s *State) NotePartner(b *entry.Batch, partner *policy.Partner, history *ockam.History) *problem.Problem {
	relation := ockam.Newer
	if known := s.partners[history.Identifier()]; known != nil {
		relation = history.Compare(known)
	}
	switch relation {
	case ockam.Equal:
	case ockam.Newer:
		b.Add(&entry.Entry{
			Type:       entry.PartnerIdentified,
			Partner:    partner.Name,
			Identifier: history.Identifier().String(),
			History:    keys.FormatHistory(history),
		})
	default:
		return Inadmissible("the proof was signed with a key that %s has replaced", partner.Name).
			Try("the next renewal of its receipt mends that")
	}
	return nil
}

func (s *State) applyPartner(e *entry.Entry) (entry.Retention, error) {
	history, err := keys.ParseHistory(e.History)
	if err == nil {
		s.partners[history.Identifier()] = history
	}
	return entry.Retention{Topic: "partner/" + e.Identifier, Replace: true}, err
}

// checkHosted returns why a policy does not let a partner's grant have a scope, or nil.
func (g *Grant) checkHosted(p *policy.Policy, granted scope.Scope) *problem.Problem {
	if g.agent.partner == "" {
		return nil
	}
	partner := p.Partner(g.agent.partner)
	isSame := partner != nil && partner.Server == g.Server && partner.Person == g.person
	if !isSame || !partner.Allow.CoversAll(scope.Set{granted}) {
		return problem.New(problem.Forbidden,
			"%s does not answer for %s to the partner %s", g.person, granted, g.agent.partner)
	}
	return nil
}

// vouchedUntil returns when the proof that a partner's agent shows expires. For an agent of our own, that is when
// the grant expires.
func (s *State) vouchedUntil(b *entry.Batch, g *Grant, app Application) (time.Time, *problem.Problem) {
	if g.agent.partner == "" {
		return g.Expires, nil
	}
	partner := s.policy.Partner(g.agent.partner)
	shown, refusal := app.Verified.PartnersProof(app.Evidence, g.Grant, g.agent.partner, partner, b.Now)
	if refusal != nil {
		return time.Time{}, refusal
	}
	if app.Evidence.Claims.Serves {
		return time.Time{}, g.refuseIfPartner("answer calls")
	}
	until := earliest(shown.Expires.Add(time.Second), g.Expires)
	return until, s.NotePartner(b, partner, shown.Server)
}

// endHosted ends a partner's grant that was signed for the run which has finished, as the partner's server does.
func (g *Grant) endHosted(b *entry.Batch, run string) {
	if g.agent.partner == "" {
		return
	}
	if signed, err := grant.Parse(g.link.Statement()); err == nil && signed.Run == run && !g.IsOver() {
		b.Add(g.entry(entry.GrantEnded, "", "its run ended"))
	}
}

// refuseIfPartner refuses a partner's agent what that agent can do only at its own server.
func (g *Grant) refuseIfPartner(what string) *problem.Problem {
	if g.agent.partner == "" {
		return nil
	}
	return problem.New(problem.Forbidden, "a partner's agent cannot %s here", what).Try("it can at its own server")
}
