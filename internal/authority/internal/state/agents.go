package state

import (
	"errors"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// An Agent is an enrolled identity.
type Agent struct {
	name, owner, identifier string
	partner                 string // the partner whose agent this is, or empty for one of our own
	history                 *ockam.History
	enrolled, keyed         time.Time
	reviewed, lastUsed      time.Time
	// until is when a sub-agent, which exists for one grant, is no more. It is zero for other agents.
	until time.Time

	appraised evidence.Appraisal // at its last admission
	vouched   *vouching

	revoked *ending
	cause   string // of a revocation that no person made
	retired bool

	grants map[string]*Grant
	// approvals has the open approvals of the chains that start with this agent, by fingerprint.
	approvals map[string]*Approval
	// abandoned says when the approvals that its ended sub-agents left would have timed out.
	abandoned []time.Time

	meter     entry.Meter
	meterKept bool // an agent.metered entry has the meter as it is

	findings map[string]*entry.Entry // the open findings
	profile  watch.Profile
	// profileKept says that the entry of profileAt has all of the profile.
	// keeping says that such an entry is being added.
	profileKept, keeping bool
	profileAt            time.Time
}

// Name returns the agent's name.
func (a *Agent) Name() string { return a.name }

// Identifier returns the identifier of the agent's identity.
func (a *Agent) Identifier() string { return a.identifier }

// Owner returns the name of the person who answers for the agent.
func (a *Agent) Owner() string { return a.owner }

// Grants yields the agent's grants, whether or not they are active.
func (a *Agent) Grants() iter.Seq[*Grant] { return maps.Values(a.grants) }

// History returns the change history of the agent's key.
func (a *Agent) History() *ockam.History { return a.history }

// Partner returns the name of the partner whose agent this is, or "" for one of our own.
func (a *Agent) Partner() string { return a.partner }

// Meter returns how much the agent has used of its own limits.
func (a *Agent) Meter() entry.Meter { return a.meter }

// Exists reports whether the agent is neither revoked nor a sub-agent whose grant is over.
func (a *Agent) Exists(now time.Time) bool { return a.revoked == nil && !a.IsGone(now) }

// IsSubAgent reports whether the agent is a sub-agent, which no person has enrolled.
func (a *Agent) IsSubAgent() bool { return !a.until.IsZero() }

// IsGone reports whether the agent is a sub-agent whose grant is over.
func (a *Agent) IsGone(now time.Time) bool {
	for _, g := range a.grants {
		if g.Active(now) {
			return false
		}
	}
	return a.IsSubAgent()
}

func (a *Agent) entry(typ string) *entry.Entry {
	return &entry.Entry{Type: typ, Agent: a.name, Identifier: a.identifier, Person: a.owner}
}

// AgentNamed returns the agent that has a name.
func (s *State) AgentNamed(name string) (*Agent, *problem.Problem) {
	if a := s.agents[name]; a != nil {
		return a, nil
	}
	return nil, NoAgent(name)
}

// NoAgent says that no agent has a name, or none that the reader may see.
func NoAgent(name string) *problem.Problem {
	return problem.New(problem.NotFound, "there is no agent %q", text.Clip(name, 64)).
		Try("behalf agent list shows the agents")
}

// CheckRevoked returns the refusal of an agent that is revoked or retired, or nil.
func (a *Agent) CheckRevoked() *problem.Problem {
	if a.revoked == nil {
		return nil
	}
	return a.revokedProblem()
}

func (a *Agent) revokedProblem() *problem.Problem {
	hint := "an owner can undo that with: behalf agent reinstate %s"
	switch {
	case a.retired:
		hint = "remove agents/%s from its home, and enrol it again"
	case a.cause == causeFork:
		hint = "if a stranger may have its key, or its home has the second successor, enrol it afresh after: behalf agent retire %s"
	case a.cause == causeFinding:
		hint = "if that was no harm, clear it with behalf finding clear; an owner can then run behalf agent reinstate %s, and it needs a new grant"
	case a.cause == causeDrift:
		hint = "find out why; once that is mended or allowed, an owner can run behalf agent reinstate %s, and then it needs a new grant"
	}
	return Inadmissible("agent %s %v", a.name, a.revoked).Try(hint, a.name)
}

// Sponsor returns the key under which an agent's use of a node is counted. That is the agent's own identifier, or
// for a sub-agent the identifier of the nearest agent above it that a person enrolled. A partner's agents share one
// key, and sub-agents whose grants are unknown share the empty key.
func (s *State) Sponsor(identifier string) string {
	a := s.byIdentifier[identifier]
	switch {
	case a == nil:
		return ""
	case a.partner != "":
		return "@" + a.partner
	case !a.IsSubAgent():
		return a.identifier
	}
	for _, g := range a.grants {
		if enrolled := g.EnrolledAgent(); enrolled != nil {
			return enrolled.identifier
		}
	}
	return ""
}

func newAgent(e *entry.Entry) *Agent {
	return &Agent{
		name:       e.Agent,
		owner:      e.Person,
		identifier: e.Identifier,
		partner:    e.Partner,
		enrolled:   e.Time,
		reviewed:   e.Time,
		until:      e.Expires,
		appraised:  evidence.SoftwareOnly(nobodyVouches),
		grants:     map[string]*Grant{},
		approvals:  map[string]*Approval{},
		findings:   map[string]*entry.Entry{},
	}
}

func (s *State) applyAgent(e *entry.Entry) (keep entry.Retention, err error) {
	a := s.byIdentifier[e.Identifier]
	if e.Type == entry.AgentEnrolled {
		a = newAgent(e)
		s.agents[a.name] = a
		s.byIdentifier[a.identifier] = a
		delete(s.invitations, e.Invitation)
	} else if a == nil {
		return keep, errors.New("the agent was never enrolled")
	}

	keep = entry.Retention{Topic: "agent/" + a.identifier, Until: a.until}
	switch e.Type {
	case entry.AgentRevoked, entry.AgentRetired:
		a.revoked = &ending{index: e.Index, revoked: true, by: e.By, reason: e.Detail}
		a.cause = e.Rule
		a.retired = e.Type == entry.AgentRetired
		for _, g := range a.grants {
			s.end(g, e)
		}
		if a.retired {
			delete(s.agents, a.name)
		}
	case entry.AgentReinstated:
		a.revoked = nil
		a.appraised.Measurements = nil // whatever state the machine is in now, that is no longer drift
	case entry.AgentReviewed:
		a.owner, a.reviewed = e.Person, e.Time
		s.dirty = slices.AppendSeq(s.dirty, maps.Values(a.grants))
		keep.Topic, keep.Replace = "reviewed/"+a.identifier, true
	case entry.AgentAttested:
		a.appraised = evidence.Appraisal{
			Assurance:    policy.Assurance(e.Assurance),
			Basis:        e.Basis,
			Meaning:      e.Detail,
			Platform:     e.Platform,
			Measurements: e.Measurements,
		}
		keep.Topic, keep.Replace = "attested/"+a.identifier, true
	case entry.AgentVouched:
		var statement *signoff.Statement[api.Vouching]
		statement, err = signoff.Parse[api.Vouching](e.SignOff.Statement)
		if err == nil {
			a.vouched = &vouching{Vouching: statement.Body, signatory: signatoryOf(e.By, e.SignOff)}
		}
	case entry.AgentEnrolled, entry.AgentRotated:
		a.history, err = keys.ParseHistory(e.History)
		a.keyed = e.Time
		// The last appraisal was of the old key. The machine's state stays, so that drift is still seen.
		machine := a.appraised.Measurements
		a.appraised = evidence.SoftwareOnly(nobodyVouches)
		a.appraised.Measurements = machine
	}
	return keep, err
}

// Introduce takes note of the history with which an agent has opened a channel, so that a rotation need not
// wait for a run. Doing so twice changes nothing.
func (s *State) Introduce(b *entry.Batch, identifier string, presented *ockam.History) *problem.Problem {
	return s.byIdentifier[identifier].checkHistory(b, presented)
}

// checkHistory records a rotation, and revokes on a fork.
func (a *Agent) checkHistory(b *entry.Batch, presented *ockam.History) *problem.Problem {
	if a == nil {
		return Inadmissible("the sub-agent's grant expired long ago").Try(signAgain)
	}
	if a.revoked != nil {
		return a.revokedProblem()
	}
	e := a.entry("")
	switch presented.Compare(a.history) {
	case ockam.Older:
		return Inadmissible("the agent's key has been replaced by a newer one").
			Try("start the run again with the current identity")
	case ockam.Newer:
		e.Type = entry.AgentRotated
		e.History = keys.FormatHistory(presented)
		b.Add(e)
	case ockam.Conflict:
		// The other successor is in the entry that accepted it.
		e.Type = entry.AgentRevoked
		e.History = keys.FormatHistory(presented)
		e.Rule, e.Detail = causeFork, "its identity forked: one key signed two successors"
		b.Add(e)
		return a.revokedProblem()
	}
	return nil
}

// rotationDue leaves out a key that a person vouched for, since that person would have to vouch again.
func (s *State) rotationDue(a *Agent, now time.Time) bool {
	every := s.policy.Matrix.RotateEvery
	return every > 0 && now.Sub(a.keyed) >= every && !a.IsSubAgent() && a.appraised.Basis != evidence.BasisStatement
}
