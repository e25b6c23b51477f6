package authority

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// state is all that a decision depends on, besides the request and the time. It
// changes only in apply, so the log alone determines it.
type state struct {
	engines policy.Engines

	policy      *policy.Version
	signed      time.Time // or last renewed
	nodes       map[string]node
	nodeStopped time.Time    // when the last did, which alone may have known that a run was back
	rotated     *entry.Entry // the last that changed the server's keys

	policyEntry *entry.Entry
	renewal     int64 // the index of its last, or 0
	// For witnesses: the sign-offs that changed the owners' keys, and the last of a restoration.
	ownerChanges []*signoff.SignOff
	restored     *signoff.SignOff

	agents       map[string]*agent
	byIdentifier map[string]*agent // also has the sub-agents whose names have been reused
	grants       map[string]*held
	runs         map[string]*run
	secrets      map[string]*secret
	invitations  map[string]*invitation  // by their secret's hash
	approvals    map[string]*approval    // by their request's fingerprint
	accounts     map[string]*account     // by person
	logins       map[string]*login       // by the hash of their key or token
	signals      map[string]*entry.Entry // that have been acted on

	partners map[ockam.Identifier]*ockam.History // the latest that each has shown

	detector atomic.Pointer[vault.Detector] // of secrets; a cache

	// loaded is a version that has been compiled ahead of its entry.
	loaded *policy.Version

	// What may have lost or regained its standing since this was last cleared.
	touched    []*held
	touchedAll bool
	relabelled bool
	weakened   bool // the rules might say otherwise of their open requests
	// announce are the approvals that people are yet to hear of.
	announce []*approval
}

type agent struct {
	name, owner, identifier string
	partner                 string // whose it is, if it is a visitor
	history                 *ockam.History
	enrolled, keyed         time.Time
	found                   finding // at its last admission
	vouched                 *vouching
	meter                   entry.Meter
	meterKept               bool // an entry of its own has it
	// until is when a sub-agent, which exists for one grant, is no more. It is zero for others.
	until   time.Time
	revoked *ending
	cause   string // of a revocation that no person made
	retired bool
	grants  map[string]*held
	// abandoned says when the approvals that its ended sub-agents left would have timed out.
	abandoned []time.Time
	// approvals are those of the chains that start with it, by fingerprint.
	approvals map[string]*approval

	reviewed, lastUsed time.Time
	findings           map[string]*entry.Entry // that are open
	profile            watch.Profile
	// profileKept says that the entry of profileAt has all of it, and keeping that one is being added.
	profileKept, keeping bool
	unweighed            atomic.Int64 // bytes that the detectors are yet to hear of
	profileAt            time.Time
}

// held is a grant that the server has accepted. It is remembered until after it
// expires, even if it has ended, so that its run can be told why it is denied.
type held struct {
	*grant.Grant
	index       int64 // of its entry
	agent       *agent
	signatory   // of the chain
	presence    bool
	accepted    time.Time
	ended       *ending // but see over
	runs        map[string]*run
	meter       entry.Meter
	classMeters map[string]entry.Meter // of a person's grant
	measured    bool                   // a run has met its pins

	parent   *held
	children map[string]*held
	depth    int
	below    int      // of a person's grant: how many that are remembered descend from it
	link     api.Link // the proof of it

	allowance atomic.Pointer[allowance] // a cache
}

// An ending is the entry that revoked or ended something.
type ending struct {
	index      int64
	revoked    bool
	by, reason string
}

type run struct {
	id      string
	index   int64 // of its last admission
	grant   *held
	node    string    // that last had its channel
	channel string    // the handshake hash of the channel that was admitted
	expires time.Time // of the receipt
	policy  string    // the version that its credential names

	assurance policy.Assurance
	state     map[string]string // the allowed one that its machine is in
	address   string
	serves    bool
	touched   policy.Labels
	peers     []string
	isolated  bool      // on its sidecar's word
	private   bool      // on the same word
	evidence  string    // the hash of what was admitted
	lapsed    string    // why, or empty
	detached  time.Time // since when it has had no channel, or zero
}

// channelLost is the reason for the lapse that starts a run's grace period.
const channelLost = "its channel was lost"

func newState(engines policy.Engines) *state {
	return &state{
		engines: engines,
		agents:  map[string]*agent{}, byIdentifier: map[string]*agent{}, invitations: map[string]*invitation{}, approvals: map[string]*approval{},
		grants: map[string]*held{}, runs: map[string]*run{}, secrets: map[string]*secret{},
		partners: map[ockam.Identifier]*ockam.History{}, nodes: map[string]node{}, accounts: map[string]*account{}, logins: map[string]*login{}, signals: map[string]*entry.Entry{},
	}
}

// stale returns the moment from which the policy denies everything.
func (s *state) stale() time.Time { return s.signed.Add(s.policy.Catalog.ResignEvery) }

// apply takes in one entry, and says for how long it will matter. Entries that
// no longer matter are skipped at start-up, so no case may rely on those: in
// particular, none may read the policy.
func (s *state) apply(e *entry.Entry) (keep entry.Retention, err error) {
	switch e.Type {
	case entry.RequestAllowed:
		keep = s.applyAllowed(e)
	case entry.FindingRaised, entry.FindingCleared:
		keep = s.applyFinding(e)
	case entry.AgentProfiled:
		keep = s.applyProfile(e)
	case entry.AgentMetered:
		keep = s.applyMeters(e)
	case entry.RequestHeld, entry.ApprovalGiven, entry.ApprovalDenied, entry.ApprovalEscalated, entry.ApprovalExpired:
		keep = s.applyApproval(e)
	case entry.AgentInvited:
		s.invitations[e.Invitation] = &invitation{e.Agent, signatoryOf(e.Person, e.SignOff), e.Expires}
		keep = entry.Retention{Topic: "invitation/" + e.Invitation, Until: e.Expires}
	case entry.RequestDenied, entry.RequestFinished, entry.ReplyChecked, entry.SignOffRefused,
		entry.LeaseEnded, entry.IdPSubscribed, entry.CredentialExported:
	case entry.PartnerIdentified:
		keep, err = s.applyPartner(e)
	case entry.LeaseIssued:
		keep = s.applyLease(e)
	case entry.PersonIdentified, entry.PersonLoggedIn, entry.PersonLoggedOut, entry.PersonRisk:
		keep = s.applyAccount(e)
	case entry.ServerStarted, entry.ServerStopped:
		keep = s.applyNode(e)
	case entry.ServerRotated:
		s.rotated, keep = e, entry.Retention{Topic: e.Type, Replace: true}
	case entry.PolicySigned, entry.PolicyRenewed:
		keep, err = entry.Retention{Topic: e.Type, Replace: true}, s.applyPolicy(e)
	case entry.OwnersChanged:
		s.ownerChanges, keep = append(s.ownerChanges, e.SignOff), entry.Retention{Topic: e.Type}
	case entry.LogRestored:
		s.restored, keep = e.SignOff, entry.Retention{Topic: e.Type, Replace: true}
	case entry.SecretSet, entry.SecretPinned:
		keep = s.applySecret(e)
	case entry.AgentEnrolled, entry.AgentRotated, entry.AgentRevoked, entry.AgentReinstated, entry.AgentRetired, entry.AgentVouched, entry.AgentAttested, entry.AgentReviewed:
		keep, err = s.applyAgent(e)
	case entry.PersonRevoked:
		keep = entry.Retention{Topic: "person/" + e.Person, Until: e.Time}
		for _, g := range s.grants {
			if g.person == e.Person {
				s.end(g, e)
				keep.Until = latest(keep.Until, g.Expires)
			}
		}
	case entry.GrantIssued:
		keep, err = s.applyGrant(e)
	case entry.GrantRevoked, entry.GrantEnded:
		if g := s.grants[e.Grant]; g != nil {
			s.end(g, e)
			keep = g.retention()
		}
	case entry.GrantMeasured:
		if g := s.grants[e.Grant]; g != nil {
			g.measured, keep = true, g.retention()
		}
	case entry.RunAdmitted, entry.RunRefused, entry.CredentialIssued, entry.RunLapsed, entry.RunEnded, entry.RunLabelled:
		keep = s.applyRun(e)
	default:
		err = errors.New("this release does not know its type: use a newer behalf")
	}
	if err != nil {
		err = fmt.Errorf("applying entry %d (%s): %w", e.Index, e.Type, err)
	}
	return keep, err
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func earliest(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func (s *state) applyPolicy(e *entry.Entry) error {
	header, err := signoff.ParseHeader(e.SignOff.Statement)
	if err != nil {
		return err
	}
	if e.Type == entry.PolicySigned {
		if s.loaded == nil || s.loaded.Hash != e.Policy {
			if s.loaded, err = policy.NewVersion(e.SignOff.Statement, e.PolicyFiles(), s.engines.Load); err != nil {
				return err
			}
		}
		s.policy, s.policyEntry, s.renewal = s.loaded, e, 0
	} else {
		s.renewal = e.Index
	}
	// Neither a slow courier nor a fast clock may stretch the catalog's life.
	s.signed, s.touchedAll = earliest(header.Time, e.Time), true
	return nil
}

func (s *state) applyAgent(e *entry.Entry) (keep entry.Retention, err error) {
	a := s.byIdentifier[e.Identifier]
	if e.Type == entry.AgentEnrolled {
		a = &agent{name: e.Agent, owner: e.Person, identifier: e.Identifier, partner: e.Partner, found: unproved(nobodyVouches),
			enrolled: e.Time, reviewed: e.Time, findings: map[string]*entry.Entry{}, until: e.Expires, grants: map[string]*held{}, approvals: map[string]*approval{}}
		s.agents[a.name], s.byIdentifier[a.identifier] = a, a
		delete(s.invitations, e.Invitation)
	} else if a == nil {
		return keep, errors.New("the agent was never enrolled")
	}
	keep = entry.Retention{Topic: "agent/" + a.identifier, Until: a.until}
	switch e.Type {
	case entry.AgentRevoked, entry.AgentRetired:
		a.revoked, a.cause, a.retired = &ending{e.Index, true, e.By, e.Detail}, e.Rule, e.Type == entry.AgentRetired
		for _, g := range a.grants {
			s.end(g, e)
		}
		if a.retired {
			delete(s.agents, a.name)
		}
	case entry.AgentReinstated:
		// Whatever the machine is now, it is no longer a change.
		a.revoked, a.found.state = nil, nil
	case entry.AgentReviewed:
		a.owner, a.reviewed = e.Person, e.Time
		s.touched = slices.AppendSeq(s.touched, maps.Values(a.grants))
		keep.Topic, keep.Replace = "reviewed/"+a.identifier, true
	case entry.AgentAttested:
		a.found = finding{policy.Assurance(e.Assurance), e.Basis, e.Detail, e.Platform, e.Measurements}
		keep.Topic, keep.Replace = "attested/"+a.identifier, true
	case entry.AgentVouched:
		var st *signoff.Statement[api.Vouching]
		if st, err = signoff.Parse[api.Vouching](e.SignOff.Statement); err == nil {
			a.vouched = &vouching{st.Body, signatoryOf(e.By, e.SignOff)}
		}
	default:
		a.history, err = keys.ParseHistory(e.History)
		// What was shown was of the old key. The state stays, so that drift is still seen.
		state := a.found.state
		a.keyed, a.found = e.Time, unproved(nobodyVouches)
		a.found.state = state
	}
	return keep, err
}

func (s *state) applyGrant(e *entry.Entry) (keep entry.Retention, err error) {
	g := &held{index: e.Index, agent: s.byIdentifier[e.Identifier], signatory: signatoryOf(e.Person, e.SignOff), parent: s.grants[e.Parent], accepted: e.Time,
		runs: map[string]*run{}, children: map[string]*held{}, classMeters: map[string]entry.Meter{}, link: *cmp.Or(e.Link, &api.Link{SignOff: e.SignOff, Delegation: e.Delegation})}
	if g.agent == nil || (g.parent == nil) != (e.Parent == "") || e.Partner == "" && (g.parent == nil) != (e.Delegation == nil) {
		return keep, errors.New("its agent or its parent is unknown")
	}
	if g.Grant, err = e.Granted(); err != nil {
		return keep, err
	}
	if g.parent == nil {
		g.presence = e.SignOff != nil && e.SignOff.Presence
	} else {
		// The signer's history as it is now, so that a later rotation voids nothing.
		g.presence, g.depth, g.link.Signer = g.parent.presence, g.parent.depth+1, g.parent.agent.history.Bytes()
		g.parent.children[g.ID()], g.signatory = g, g.parent.signatory
		g.root().below++
	}
	s.grants[g.ID()], g.agent.grants[g.ID()], g.agent.profile.Granted = g, g, g.Scope
	return g.retention(), nil
}

func (g *held) retention() entry.Retention {
	return entry.Retention{Topic: "grant/" + g.ID(), Until: g.Expires}
}

func (s *state) end(g *held, e *entry.Entry) {
	if g.ended == nil {
		g.ended = &ending{e.Index, e.Type != entry.GrantEnded, e.By, e.Detail}
		s.touched = append(s.touched, g)
	}
}

func (s *state) applyRun(e *entry.Entry) entry.Retention {
	g, r := s.grants[e.Grant], s.runs[e.Run]
	if g == nil || r == nil && e.Type != entry.RunAdmitted {
		return entry.Retention{}
	}
	keep := entry.Retention{Topic: "run/" + e.Run, Until: g.Expires}
	switch e.Type {
	case entry.RunAdmitted:
		weaker := r != nil && !policy.Assurance(e.Assurance).AtLeast(r.assurance)
		if s.weakened = s.weakened || weaker; weaker || r == nil || r.lapsed != "" || r.channel != e.Channel || !e.Time.Before(r.expires) || e.Expires.Before(r.expires) {
			s.touched = append(s.touched, g) // those below it can come back too
		}
		r = &run{id: e.Run, node: e.Node, index: e.Index, touched: e.Touched, peers: e.Peers, serves: e.Serves, address: e.Address, grant: g, channel: e.Channel, expires: e.Expires, policy: e.Policy, evidence: e.Evidence, state: e.Measurements,
			assurance: policy.Assurance(e.Assurance), isolated: e.Isolated != nil && *e.Isolated, private: e.Box.Private}
		s.runs[r.id], g.runs[r.id], keep.Replace = r, r, true
	case entry.RunRefused:
		if r.node == e.Node {
			return entry.Retention{}
		}
		r.node = e.Node // which now has its channel
	case entry.RunLabelled:
		if e.Touched != r.touched {
			s.touched, s.relabelled = append(s.touched, g), true
		}
		r.touched, r.peers = e.Touched, e.Peers
	case entry.CredentialIssued:
		r.policy = e.Policy
	case entry.RunLapsed:
		if r.lapsed = e.Detail; e.Detail == channelLost {
			r.detached = e.Time
		}
		s.touched = append(s.touched, g)
	case entry.RunEnded:
		delete(s.runs, r.id)
		delete(g.runs, r.id)
		s.touched, keep = append(s.touched, g), entry.Retention{Forget: keep.Topic}
	}
	return keep
}

// forget drops the grants that expired before t, and their runs. No decision can
// tell, because an unknown grant is denied as an expired one is.
func (s *state) forget(t time.Time) {
	for _, g := range s.grants {
		if g.Expires.Before(t) {
			s.forgetGrant(g)
		}
	}
	s.forgetLogins(t)
	maps.DeleteFunc(s.invitations, func(_ string, i *invitation) bool { return i.expires.Before(t) })
}

func (s *state) forgetGrant(g *held) {
	for run := range g.runs {
		delete(s.runs, run)
	}
	delete(s.grants, g.ID())
	delete(g.agent.grants, g.ID())
	if g.parent != nil {
		delete(g.parent.children, g.ID())
		g.root().below--
	}
	if a := g.agent; a.ephemeral() {
		if delete(s.byIdentifier, a.identifier); s.agents[a.name] == a {
			delete(s.agents, a.name)
		}
	}
}
