package state

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Grant is a grant that the server has accepted. The state remembers a grant until after it has expired, even if
// it ended before, so that its run can be told why it is denied.
type Grant struct {
	*grant.Grant
	index    int64 // of the grant's entry
	accepted time.Time
	agent    *Agent
	link     api.Link // the proof that the grant was signed

	// signatory is the person at the top of the chain, and presence says that their sign-off proved presence.
	signatory
	presence bool

	parent   *Grant
	children map[string]*Grant
	depth    int
	below    int // of a person's grant: how many remembered grants descend from it

	// ended is the entry that ended this very grant. See endedBy for the whole chain.
	ended    *ending
	runs     map[string]*Run
	measured bool // a run has met the grant's pins

	meter       entry.Meter
	classMeters map[string]entry.Meter // of a person's grant

	allowance atomic.Pointer[allowance] // a cache, which readers fill
}

// newGrant returns the grant that an entry issues. parent is nil for a person's grant.
func newGrant(e *entry.Entry, agent *Agent, parent *Grant) (*Grant, error) {
	granted, err := e.Granted()
	if err != nil {
		return nil, err
	}
	g := &Grant{
		Grant:       granted,
		index:       e.Index,
		accepted:    e.Time,
		agent:       agent,
		link:        *cmp.Or(e.Link, &api.Link{SignOff: e.SignOff, Delegation: e.Delegation}),
		signatory:   signatoryOf(e.Person, e.SignOff),
		presence:    e.SignOff != nil && e.SignOff.Presence,
		parent:      parent,
		children:    map[string]*Grant{},
		runs:        map[string]*Run{},
		classMeters: map[string]entry.Meter{},
	}
	if parent != nil {
		g.signatory, g.presence = parent.signatory, parent.presence
		g.depth = parent.depth + 1
	}
	return g, nil
}

func (s *State) applyGrant(e *entry.Entry) (entry.Retention, error) {
	agent := s.byIdentifier[e.Identifier]
	parent := s.grants[e.Parent]
	parentIsKnown := (parent == nil) == (e.Parent == "")
	isSignedAsItMustBe := e.Partner != "" || (parent == nil) == (e.Delegation == nil)
	if agent == nil || !parentIsKnown || !isSignedAsItMustBe {
		return entry.Retention{}, errors.New("its agent or its parent is unknown")
	}
	g, err := newGrant(e, agent, parent)
	if err != nil {
		return entry.Retention{}, err
	}
	if parent != nil {
		// The link keeps the signer's history as it is now, so that a later rotation voids nothing.
		g.link.Signer = parent.agent.history.Bytes()
		parent.children[g.ID()] = g
		g.root().below++
	}
	s.grants[g.ID()] = g
	agent.grants[g.ID()] = g
	agent.profile.Granted = g.Scope
	return g.retention(), nil
}

func (s *State) applyToGrant(e *entry.Entry) entry.Retention {
	g := s.grants[e.Grant]
	switch {
	case g == nil:
		return entry.Retention{}
	case e.Type == entry.GrantMeasured:
		g.measured = true
	default:
		s.end(g, e)
	}
	return g.retention()
}

func (g *Grant) retention() entry.Retention {
	return entry.Retention{Topic: "grant/" + g.ID(), Until: g.Expires}
}

func (s *State) end(g *Grant, e *entry.Entry) {
	if g.ended == nil {
		g.ended = &ending{index: e.Index, revoked: e.Type != entry.GrantEnded, by: e.By, reason: e.Detail}
		s.dirty = append(s.dirty, g)
	}
}

// Chain yields g and each grant above it, up to the person's.
func (g *Grant) Chain(yield func(*Grant) bool) {
	for ; g != nil && yield(g); g = g.parent {
	}
}

// Descend visits g and, where visit returns true, the grants delegated from it.
func (g *Grant) Descend(visit func(*Grant) bool) {
	if visit(g) {
		for _, child := range g.children {
			child.Descend(visit)
		}
	}
}

func (g *Grant) root() *Grant {
	for g.parent != nil {
		g = g.parent
	}
	return g
}

// Agents names the agents of g's chain, from the person down.
func (g *Grant) Agents() (names []string) {
	for link := range g.Chain {
		names = slices.Insert(names, 0, link.Agent)
	}
	return names
}

// endedBy returns what ended g or a grant above it, or nil. One entry thus ends a
// whole tree, however large, at one place in the log.
func (g *Grant) endedBy() *ending {
	for link := range g.Chain {
		if link.ended != nil {
			return link.ended
		}
	}
	return nil
}

// Active reports whether the grant has neither ended nor expired.
func (g *Grant) Active(now time.Time) bool { return g.endedBy() == nil && now.Before(g.Expires) }

// nameFor names g to the agent of last, in whose chain it is.
func (g *Grant) nameFor(last *Grant) string {
	if g == last {
		return "grant " + g.ID()
	}
	return fmt.Sprintf("grant %s of %s, higher in the chain,", g.ID(), g.Agent)
}

func (g *Grant) entry(typ, run, detail string) *entry.Entry {
	return &entry.Entry{
		Type:       typ,
		Agent:      g.Agent,
		Identifier: g.agent.identifier,
		Person:     g.person,
		Grant:      g.ID(),
		Run:        run,
		Depth:      g.depth,
		Detail:     detail,
	}
}

// IsOver reports whether an entry has ended the grant, or a grant above it.
func (g *Grant) IsOver() bool { return g.endedBy() != nil }

// Person returns the name of the person at the top of the grant's chain.
func (g *Grant) Person() string { return g.person }

// SignOffHash returns the hash of the sign-off at the top of the grant's chain.
func (g *Grant) SignOffHash() string { return g.root().link.SignOffHash() }

// Runs yields the grant's runs, whether or not they are admitted now.
func (g *Grant) Runs() iter.Seq[*Run] { return maps.Values(g.runs) }

// Children yields the grants that were delegated from this grant.
func (g *Grant) Children() iter.Seq[*Grant] { return maps.Values(g.children) }

// Depth returns the number of delegations between the person and this grant.
func (g *Grant) Depth() int { return g.depth }

// Grantee returns the agent that has the grant.
func (g *Grant) Grantee() *Agent { return g.agent }

// EnrolledAgent returns the nearest agent of the chain that is no sub-agent, or nil.
func (g *Grant) EnrolledAgent() *Agent {
	for link := range g.Chain {
		if !link.agent.IsSubAgent() {
			return link.agent
		}
	}
	return nil
}

// activeGrants yields the grants that have neither ended nor expired.
func (s *State) activeGrants(now time.Time) iter.Seq[*Grant] {
	return func(yield func(*Grant) bool) {
		for _, g := range s.grants {
			if g.Active(now) && !yield(g) {
				return
			}
		}
	}
}
