package state

import (
	"fmt"
	"iter"
	"maps"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/authority/internal/secrets"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/ockam"
)

// State is all that a decision depends on, besides the request and the time.
//
// Any number of goroutines may read a State at once. Whoever applies entries or runs rules must be alone in that.
type State struct {
	engines policy.Engines
	types   map[string]entry.Type

	policy      *policy.Version
	policyEntry *entry.Entry
	signed      time.Time       // when the policy was signed, or last renewed
	renewal     int64           // the index of the policy's last renewal, or 0
	preloaded   *policy.Version // a version that has been compiled ahead of its entry

	// Witnesses are shown the sign-offs that changed the owners' keys, and the sign-off of the last restoration.
	ownerChanges []*signoff.SignOff
	restored     *signoff.SignOff

	nodes map[string]node
	// nodeStopped is when a node last stopped. That node alone may have known that a run was back.
	nodeStopped time.Time
	rotated     *entry.Entry // the last entry that changed the server's keys

	agents       map[string]*Agent // by name
	byIdentifier map[string]*Agent // this also has the sub-agents whose names have been reused
	grants       map[string]*Grant
	runs         map[string]*Run
	invitations  map[string]*invitation // by the hash of their secret
	approvals    map[string]*Approval   // by the fingerprint of their request

	accounts *people.Accounts
	secrets  *secrets.Table

	partners map[ockam.Identifier]*ockam.History // the latest history that each partner has shown

	changes
}

// New returns the state of an empty log. The engines compile the policies that the log will sign.
func New(engines policy.Engines) *State {
	return &State{
		engines:      engines,
		types:        entry.TypesByName(),
		nodes:        map[string]node{},
		agents:       map[string]*Agent{},
		byIdentifier: map[string]*Agent{},
		grants:       map[string]*Grant{},
		runs:         map[string]*Run{},
		invitations:  map[string]*invitation{},
		approvals:    map[string]*Approval{},
		accounts:     people.NewAccounts(),
		secrets:      secrets.NewTable(),
		partners:     map[ockam.Identifier]*ockam.History{},
	}
}

// Rebuilt returns the state that the retained entries of a log make. It compiles no policy that s has active.
func (s *State) Rebuilt(retained []*entry.Entry) (*State, error) {
	rebuilt := New(s.engines)
	rebuilt.preloaded = s.policy
	rebuilt.allDirty = true
	for _, e := range retained {
		if _, err := rebuilt.Apply(e); err != nil {
			return nil, err
		}
	}
	return rebuilt, nil
}

// Policy returns the active version, which is nil only before the first is signed.
func (s *State) Policy() *policy.Version { return s.policy }

// Agent returns the agent that has an identifier, or nil.
func (s *State) Agent(identifier string) *Agent { return s.byIdentifier[identifier] }

// Agents yields the agents that have a name of their own.
func (s *State) Agents() iter.Seq[*Agent] { return maps.Values(s.agents) }

// Grant returns the grant that has an ID, or nil.
func (s *State) Grant(id string) *Grant { return s.grants[id] }

// Run returns the run that has an ID, or nil. The run need not be admitted now.
func (s *State) Run(id string) *Run { return s.runs[id] }

// An ending is the entry that revoked or ended something.
type ending struct {
	index      int64
	revoked    bool
	by, reason string
}

// String completes a sentence that starts with what has ended.
func (e *ending) String() string {
	words := "ended"
	if e.revoked {
		words = "was revoked"
	}
	if e.by != "" {
		words += " by " + e.by
	}
	words = fmt.Sprintf("%s in entry %d", words, e.index)
	if e.reason != "" {
		words += ": " + e.reason
	}
	return words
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

// Inadmissible returns the refusal of a run that may not exist now.
func Inadmissible(format string, a ...any) *problem.Problem {
	return problem.New(problem.Inadmissible, format, a...)
}

// Unauthenticated returns the refusal of a caller who has not proved who they are.
func Unauthenticated(err error) *problem.Problem {
	return problem.New(problem.Unauthenticated, "%v", err)
}
