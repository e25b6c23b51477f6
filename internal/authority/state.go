package authority

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/grant"
	"github.com/behalf-iam/behalf/internal/keys"
	"github.com/behalf-iam/behalf/internal/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/signoff"
	"github.com/behalf-iam/behalf/internal/store"
	"github.com/behalf-iam/behalf/internal/vault"
	"github.com/behalf-iam/behalf/ockam"
)

// state is all that a decision depends on, besides the request and the time. It
// changes only in apply, so the log alone determines it.
type state struct {
	policy  *policy.Version
	signer  string    // of the policy
	signed  time.Time // or last renewed
	started time.Time

	agents       map[string]*agent
	byIdentifier map[ockam.Identifier]*agent
	grants       map[string]*held
	runs         map[string]*run
	secrets      map[string]*secret

	// loaded is a version that has been compiled ahead of its entry.
	loaded *policy.Version

	// What may have lost or regained its standing since this was last cleared.
	touched    []*held
	touchedAll bool
}

type agent struct {
	name, owner, identifier string
	history                 *ockam.History
	assurance               policy.Assurance
	enrolled                time.Time
	revoked                 *ending
	grants                  map[string]*held
}

// held is a grant that the server has accepted. It is remembered until after it
// expires, even if it has ended, so that its run can be told why it is denied.
type held struct {
	*grant.Grant
	agent    *agent
	person   string
	presence bool
	accepted time.Time
	ended    *ending
	runs     map[string]*run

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
	grant   *held
	channel string    // the handshake hash of the channel that was admitted
	expires time.Time // of the receipt
	policy  string    // the version that its credential names

	isolated bool      // on its sidecar's word
	evidence string    // the hash of what was admitted
	lapsed   string    // why, or empty
	detached time.Time // since when it has had no channel, or zero
}

type secret struct {
	vault.Sealed
	destinations []string // empty until a policy first names it
}

// channelLost is the reason for the lapse that starts a run's grace period.
const channelLost = "its channel was lost"

func newState() *state {
	return &state{
		agents: map[string]*agent{}, byIdentifier: map[ockam.Identifier]*agent{},
		grants: map[string]*held{}, runs: map[string]*run{}, secrets: map[string]*secret{},
	}
}

// stale returns the moment from which the policy denies everything.
func (s *state) stale() time.Time { return s.signed.Add(s.policy.Catalog.ResignEvery) }

// apply takes in one entry, and says for how long it will matter. Entries that
// no longer matter are skipped at start-up, so no case may rely on those: in
// particular, none may read the policy.
func (s *state) apply(e *ledger.Entry) (keep store.Retention, err error) {
	switch e.Type {
	case ledger.RequestAllowed, ledger.RequestDenied, ledger.RequestFinished, ledger.RunRefused, ledger.SignOffRefused:
	case ledger.ServerStarted:
		s.started = e.Time
		for _, r := range s.runs {
			r.lapsed, r.detached = channelLost, e.Time
		}
		keep = store.Retention{Topic: "server", Replace: true}
	case ledger.PolicySigned, ledger.PolicyRenewed:
		keep, err = store.Retention{Topic: e.Type, Replace: true}, s.applyPolicy(e)
	case ledger.SecretSet:
		s.secrets[e.Secret] = &secret{vault.Sealed{Name: e.Secret, ID: e.SignOff.Hash(), Box: e.Sealed}, e.Destinations}
		keep = store.Retention{Topic: "secret/" + e.Secret, Replace: true}
	case ledger.SecretPinned:
		if sec := s.secrets[e.Secret]; sec != nil {
			sec.destinations = e.Destinations
		}
		keep = store.Retention{Topic: "secret/" + e.Secret}
	case ledger.AgentEnrolled, ledger.AgentRotated, ledger.AgentRevoked, ledger.AgentReinstated:
		keep, err = store.Retention{Topic: "agent/" + e.Agent}, s.applyAgent(e)
	case ledger.PersonRevoked:
		keep = store.Retention{Topic: "person/" + e.Person, Until: e.Time}
		for _, g := range s.grants {
			if g.person == e.Person {
				s.end(g, e)
				keep.Until = latest(keep.Until, g.Expires)
			}
		}
	case ledger.GrantIssued:
		keep, err = s.applyGrant(e)
	case ledger.GrantRevoked, ledger.GrantEnded:
		if g := s.grants[e.Grant]; g != nil {
			s.end(g, e)
			keep = g.retention()
		}
	case ledger.RunAdmitted, ledger.CredentialIssued, ledger.RunLapsed, ledger.RunEnded:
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

func (s *state) applyPolicy(e *ledger.Entry) error {
	header, err := signoff.ParseHeader(e.SignOff.Statement)
	if err != nil {
		return err
	}
	if e.Type == ledger.PolicySigned {
		if s.loaded == nil || s.loaded.Hash != e.Policy {
			files := policy.Files{}
			for name, hash := range e.Files {
				files[name] = e.Record(hash)
			}
			if s.loaded, err = policy.NewVersion(e.SignOff.Statement, files, policy.Load); err != nil {
				return err
			}
		}
		s.policy, s.signer = s.loaded, e.Person
	}
	// Neither a slow courier nor a fast clock may stretch the catalog's life.
	s.signed, s.touchedAll = earliest(header.Time, e.Time), true
	return nil
}

func (s *state) applyAgent(e *ledger.Entry) (err error) {
	a := s.agents[e.Agent]
	if e.Type == ledger.AgentEnrolled {
		a = &agent{name: e.Agent, owner: e.Person, identifier: e.Identifier, assurance: policy.Assurance(e.Assurance),
			enrolled: e.Time, grants: map[string]*held{}}
	} else if a == nil {
		return errors.New("the agent was never enrolled")
	}
	switch e.Type {
	case ledger.AgentRevoked:
		a.revoked = &ending{e.Index, true, e.By, e.Detail}
		for _, g := range a.grants {
			s.end(g, e)
		}
	case ledger.AgentReinstated:
		a.revoked = nil
	default:
		if a.history, err = keys.ParseHistory(e.History); err == nil {
			s.agents[a.name], s.byIdentifier[a.history.Identifier()] = a, a
		}
	}
	return err
}

func (s *state) applyGrant(e *ledger.Entry) (store.Retention, error) {
	parsed, err := grant.Parse(e.SignOff.Statement)
	if err != nil {
		return store.Retention{}, err
	}
	g := &held{Grant: parsed, agent: s.agents[e.Agent], person: e.Person, presence: e.SignOff.Presence,
		accepted: e.Time, runs: map[string]*run{}}
	if g.agent == nil {
		return store.Retention{}, errors.New("the agent was never enrolled")
	}
	s.grants[g.ID()], g.agent.grants[g.ID()] = g, g
	return g.retention(), nil
}

func (g *held) retention() store.Retention {
	return store.Retention{Topic: "grant/" + g.ID(), Until: g.Expires}
}

func (s *state) end(g *held, e *ledger.Entry) {
	if g.ended == nil {
		g.ended = &ending{e.Index, e.Type != ledger.GrantEnded, e.By, e.Detail}
		s.touched = append(s.touched, g)
	}
}

func (s *state) applyRun(e *ledger.Entry) store.Retention {
	g, r := s.grants[e.Grant], s.runs[e.Run]
	if g == nil || r == nil && e.Type != ledger.RunAdmitted {
		return store.Retention{}
	}
	keep := store.Retention{Topic: "run/" + e.Run, Until: g.Expires}
	switch e.Type {
	case ledger.RunAdmitted:
		r = &run{id: e.Run, grant: g, channel: e.Channel, expires: e.Expires, policy: e.Policy, evidence: e.Evidence,
			isolated: e.Isolated != nil && *e.Isolated}
		s.runs[r.id], g.runs[r.id], keep.Replace = r, r, true
	case ledger.CredentialIssued:
		r.policy = e.Policy
	case ledger.RunLapsed:
		if r.lapsed = e.Detail; e.Detail == channelLost {
			r.detached = e.Time
		}
		s.touched = append(s.touched, g)
	case ledger.RunEnded:
		delete(s.runs, r.id)
		delete(g.runs, r.id)
		s.touched, keep.Drop = append(s.touched, g), true
	}
	return keep
}

// forget drops the grants that expired before t, and their runs. No decision can
// tell, because an unknown grant is denied as an expired one is.
func (s *state) forget(t time.Time) {
	for id, g := range s.grants {
		if g.Expires.Before(t) {
			for run := range g.runs {
				delete(s.runs, run)
			}
			delete(s.grants, id)
			delete(g.agent.grants, id)
		}
	}
}
