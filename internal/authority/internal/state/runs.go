package state

import (
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// A Run is one agent working under one grant, as of its last admission.
type Run struct {
	id    string
	index int64 // of the last admission
	grant *Grant

	node     string    // the node that last had the run's channel
	channel  string    // the handshake hash of the channel that was admitted
	address  string    // from which that channel came
	expires  time.Time // when the receipt does
	policy   string    // the hash of the version that the run's credential names
	evidence string    // the hash of the evidence that was admitted

	assurance policy.Assurance
	state     map[string]string // the allowed state that the run's machine is in
	// These three are the sidecar's word.
	serves, isolated, private bool

	touched policy.Labels
	peers   []string

	lapsed   string    // why the run has lapsed, or empty
	detached time.Time // since when the run has had no channel, or zero
}

// ChannelLost is the reason for the lapse that starts a run's grace period.
// Apply looks for these very words, so they are part of the log's format and can never change.
const ChannelLost = "its channel was lost"

func newRun(e *entry.Entry, g *Grant) *Run {
	return &Run{
		id:        e.Run,
		index:     e.Index,
		grant:     g,
		node:      e.Node,
		channel:   e.Channel,
		address:   e.Address,
		expires:   e.Expires,
		policy:    e.Policy,
		evidence:  e.Evidence,
		assurance: policy.Assurance(e.Assurance),
		state:     e.Measurements,
		serves:    e.Serves,
		isolated:  e.Isolated != nil && *e.Isolated,
		private:   e.Box.Private,
		touched:   e.Touched,
		peers:     e.Peers,
	}
}

// ID returns the run's ID.
func (r *Run) ID() string { return r.id }

// Evidence returns the hash of the evidence that was admitted.
func (r *Run) Evidence() string { return r.evidence }

// Grant returns the grant under which the run works.
func (r *Run) Grant() *Grant { return r.grant }

// Expires returns when the run's receipt does.
func (r *Run) Expires() time.Time { return r.expires }

// CredentialPolicy returns the hash of the version that the run's credential names.
func (r *Run) CredentialPolicy() string { return r.policy }

func (s *State) applyRun(e *entry.Entry) entry.Retention {
	g, r := s.grants[e.Grant], s.runs[e.Run]
	if g == nil || r == nil && e.Type != entry.RunAdmitted {
		return entry.Retention{}
	}
	keep := entry.Retention{Topic: "run/" + e.Run, Until: g.Expires}
	switch e.Type {
	case entry.RunAdmitted:
		s.replaceRun(r, newRun(e, g), e.Time)
		keep.Replace = true
	case entry.RunRefused:
		if r.node == e.Node {
			return entry.Retention{}
		}
		r.node = e.Node // which now has the run's channel
	case entry.RunLabelled:
		if e.Touched != r.touched {
			s.dirty = append(s.dirty, g)
			s.relabelled = true
		}
		r.touched, r.peers = e.Touched, e.Peers
	case entry.CredentialIssued:
		r.policy = e.Policy
	case entry.RunLapsed:
		r.lapsed = e.Detail
		if e.Detail == ChannelLost {
			r.detached = e.Time
		}
		s.dirty = append(s.dirty, g)
	case entry.RunEnded:
		delete(s.runs, r.id)
		delete(g.runs, r.id)
		s.dirty = append(s.dirty, g)
		return entry.Retention{Forget: keep.Topic}
	}
	return keep
}

// replaceRun takes in an admission. before is nil at a run's first.
func (s *State) replaceRun(before, r *Run, now time.Time) {
	weaker := before != nil && !r.assurance.AtLeast(before.assurance)
	if weaker {
		s.weakened = true
	}
	onlyExtended := !weaker && before.admitted(now) && before.channel == r.channel && !r.expires.Before(before.expires)
	if !onlyExtended {
		s.dirty = append(s.dirty, r.grant) // the runs below this one can come back too
	}
	s.runs[r.id] = r
	r.grant.runs[r.id] = r
}

// A Caller is who is asking, as their channel proves.
type Caller struct {
	Agent, Identifier string
	Run, Channel      string

	// The rest is empty until the caller has named a grant of its own.
	Grant, Person string
	Depth         int
	// Canary is the credential that is planted in the caller's environment.
	Canary string
}

// Entry returns an entry about the caller.
func (c *Caller) Entry(entryType string) *entry.Entry {
	return &entry.Entry{
		Type:       entryType,
		Agent:      c.Agent,
		Identifier: c.Identifier,
		Person:     c.Person,
		Grant:      c.Grant,
		Run:        c.Run,
		Depth:      c.Depth,
	}
}

// Caller returns who would be asking on the channel that was admitted.
func (r *Run) Caller() *Caller {
	g := r.grant
	return &Caller{
		Agent:      g.Agent,
		Identifier: g.agent.identifier,
		Run:        r.id,
		Channel:    r.channel,
		Grant:      g.ID(),
		Person:     g.person,
		Depth:      g.depth,
	}
}

// EndRun ends the caller's run, and with it any grant that was signed for that run alone.
func (s *State) EndRun(b *entry.Batch, c *Caller) {
	if g := s.grants[c.Grant]; g != nil {
		g.endRun(b, c.Run, "its command finished")
		g.endHosted(b, c.Run)
	}
}

func (g *Grant) endRun(b *entry.Batch, run, reason string) {
	if g.runs[run] != nil {
		b.Add(g.entry(entry.RunEnded, run, reason))
	}
	if g.Run == run && !g.IsOver() {
		b.Add(g.entry(entry.GrantEnded, "", "its run ended"))
	}
	for _, child := range g.children {
		if child.ParentRun == run && child.endedBy() == nil {
			b.Add(child.entry(entry.GrantEnded, "", "the run that delegated it ended"))
		}
	}
}
