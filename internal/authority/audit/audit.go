// Package audit replays an exported log as someone who does not believe its server.
//
// The auditor applies the entries to the same state as a server does. Before each entry, it rehearses the rule by which
// a server would have made that entry, and compares the result. So the auditor has no rules of its own to drift, and a
// release that tightens a rule must keep earlier logs verifying.
//
// Start with [Config.Run], and then rules.go, which names the check for each type of entry.
package audit

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"
	"unique"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
	"github.com/behalf-iam/behalf/ockam"
)

const (
	// signOffSlack is how long an accepted sign-off may wait for its entry, as for a push to a phone.
	signOffSlack = 5 * time.Minute
	// forgetEvery is the number of entries after which what has expired is dropped.
	forgetEvery = 4096
)

// A Summary says what an audit has checked, and what it had to take on trust.
type Summary struct {
	SignOffs   int64 `json:"signoffs"`
	Policies   int64 `json:"policies"`
	Grants     int64 `json:"grants"`
	Admissions int64 `json:"admissions"`
	Evidence   int64 `json:"evidence"` // admissions with hardware's evidence
	Decisions  int64 `json:"decisions"`

	// Founders are the fingerprints of the first owners' SSH keys, from which all else follows.
	Founders []string `json:"founders"`
	// Partners are the partners whose agents were admitted, on the word of their own servers.
	Partners []string `json:"partners"`
	// IdPKeys are the thumbprints of the keys that signed logins, unless they were given.
	IdPKeys []string `json:"unconfirmed_idp_keys"`
	// Activations counts the admissions that rest on the server's word that it activated a TPM.
	Activations int64 `json:"activations"`
	// Unjudged counts the decisions whose rules read arguments that have been erased.
	Unjudged int64 `json:"unjudged"`
	// Restored are the entries at which an owner acknowledged a restore from a backup.
	Restored []int64 `json:"restored"`
	// Backdated counts the entries that are dated before an earlier one, and FirstBackdated names one.
	Backdated      int64 `json:"backdated"`
	FirstBackdated int64 `json:"first_backdated,omitzero"`
}

// A Breach is an entry that no honest server would have written.
type Breach struct {
	Entry int64  `json:"entry"`
	Type  string `json:"type"`
	// Check is signoff, policy, secret, identity, grant, admission, approval or decision.
	Check string `json:"check"`
	Cause string `json:"cause"`
}

// Error says which entry fails which check.
func (b *Breach) Error() string {
	return fmt.Sprintf("the server signed entry %d (%s), which fails the %s check: %s",
		b.Entry, b.Type, b.Check, b.Cause)
}

// breach returns nil if err is.
func breach[E interface {
	comparable
	error
}](check string, err E) *Breach {
	var none E
	if err == none {
		return nil
	}
	return &Breach{Check: check, Cause: err.Error()}
}

func breachf(check, format string, a ...any) *Breach {
	return &Breach{Check: check, Cause: fmt.Sprintf(format, a...)}
}

// Config says what an audit is to go by.
type Config struct {
	Key     string // the log's verifier key
	Earlier []string
	Engines policy.Engines
	// IdPKeys, unless nil, are the only keys that may have signed a login.
	IdPKeys  []jwt.Key
	Progress func(done, all int64)
	// TestRoot is as in [attest.Verifier].
	TestRoot *x509.Certificate
}

type auditor struct {
	config  Config
	summary Summary
	state   *state.State
	types   map[string]entry.Type
	rules   map[string]rule
	server  ockam.Identifier

	signedVersion *policy.Version // the version that the last policy.signed entry signs

	latest time.Time            // the latest time of any entry so far
	spent  map[string]time.Time // the sign-offs that have been used, with the time of each
	// enrolling is an enrolment that only the next entry can justify. It is applied with that entry.
	enrolling *entry.Entry
	// labelled are the entries that must follow the last request's entry.
	labelled []*entry.Entry
	// shown has the files of each run's last evidence, which the run's next evidence may leave out.
	shown map[string]map[string]unique.Handle[string]
	// asked has what the approvers of each open approval were shown, by the request's fingerprint.
	asked map[string]*api.Content
}

// Run verifies an export's tree and replays its entries. It takes the memory of a server with the same grants active.
// The error is a [Breach] if the log's own key has signed what is wrong.
func (c Config) Run(ctx context.Context, export ledger.Folder) (*ledger.Report, *Summary, error) {
	server, err := ockam.ParseIdentifier(strings.TrimPrefix(checkpoint.OriginOf(c.Key), checkpoint.OriginPrefix))
	if err != nil {
		return nil, nil, errors.New("the key is not that of a behalf server's log")
	}
	a := newAuditor(c, server)
	replay := func(e *entry.Entry) error {
		b := a.replay(e)
		if b == nil {
			return nil
		}
		b.Entry, b.Type = e.Index, text.Clip(e.Type, 64)
		return b
	}
	checks := ledger.Checks{Earlier: c.Earlier, Progress: c.Progress, Replay: replay}
	report, err := ledger.Verify(ctx, export, c.Key, checks)
	if e := a.enrolling; err == nil && e != nil {
		err = &Breach{
			Entry: e.Index,
			Type:  e.Type,
			Check: "identity",
			Cause: "neither a ticket nor a grant enrols the agent",
		}
	}
	return report, &a.summary, err
}

func newAuditor(c Config, server ockam.Identifier) *auditor {
	return &auditor{
		config: c,
		state:  state.New(c.Engines),
		types:  entry.TypesByName(),
		rules:  rules(),
		server: server,
		spent:  map[string]time.Time{},
		shown:  map[string]map[string]unique.Handle[string]{},
		asked:  map[string]*api.Content{},
	}
}

// replay checks one entry against the state that the entries before it made, and then applies the entry.
func (a *auditor) replay(e *entry.Entry) *Breach {
	if a.state.Policy() == nil && e.Type != entry.PolicySigned {
		return breachf("policy", "the log does not begin with a policy")
	}
	a.noteTime(e)
	enrolling := a.enrolling
	if enrolling != nil && e.Type != entry.GrantIssued {
		return breachf("identity", "neither a ticket nor a grant enrols the agent of the entry before")
	}
	if b := a.checkLabelled(e); b != nil {
		return b
	}
	if b := cmp.Or(a.check(e), a.checkStamp(e)); b != nil {
		return b
	}
	if a.enrolling == e {
		return nil // the enrolment is applied with the grant that justifies it
	}
	if enrolling != nil {
		a.enrolling = nil
		if _, err := a.state.Apply(enrolling); err != nil {
			return breach("identity", err)
		}
	}
	if a.forgotten(e) && e.Type != entry.PersonRevoked {
		return nil
	}
	if e.Type == entry.SecretSet {
		e.Sealed = []byte("no export has it")
	}
	_, err := a.state.Apply(e)
	a.state.DropChanges()
	return breach("identity", err)
}

// noteTime counts an entry that is dated before an earlier entry, and now and then forgets what has expired.
func (a *auditor) noteTime(e *entry.Entry) {
	if e.Time.Before(a.latest) {
		a.summary.Backdated++
		a.summary.FirstBackdated = cmp.Or(a.summary.FirstBackdated, e.Index)
	} else {
		a.latest = e.Time
	}
	if e.Index%forgetEvery == 0 {
		a.forget(e.Time)
	}
}

// checkStamp holds an entry to naming the policy that was in force, and the entries that it rests on.
func (a *auditor) checkStamp(e *entry.Entry) *Breach {
	v := a.state.Policy()
	if e.Type == entry.PolicySigned {
		v = a.signedVersion
	}
	if v == nil || e.Policy != v.Hash || e.Matrix != v.MatrixHash || e.Catalog != v.CatalogHash {
		return breachf("policy", "it does not name the policy that was in force")
	}
	if e.Type == entry.RequestDenied { // a denial can name what expired too long ago to be remembered here
		return nil
	}
	if on := a.state.Grounds(e); (on == nil) != (e.RestsOn == nil) || on != nil && *on != *e.RestsOn {
		return breachf("decision", "it does not name the entries that it rests on")
	}
	return nil
}

// forget lags behind what any server does. forgotten allows for a server that lags even more.
func (a *auditor) forget(now time.Time) {
	const remember = 2 * state.Remember
	a.state.Forget(now.Add(-remember))
	maps.DeleteFunc(a.spent, func(_ string, made time.Time) bool { return now.Sub(made) > remember })
	for run := range a.shown {
		if a.state.Run(run) == nil {
			delete(a.shown, run)
		}
	}
	for fingerprint := range a.asked {
		if a.state.Approval(fingerprint) == nil {
			delete(a.asked, fingerprint)
		}
	}
}

// forgotten reports whether an entry is about something that is no more, and so can give that thing nothing.
func (a *auditor) forgotten(e *entry.Entry) bool {
	switch e.Type {
	case entry.AgentRevoked, entry.AgentRetired, entry.AgentReinstated:
		return a.state.Agent(e.Identifier) == nil
	case entry.GrantRevoked:
		return a.state.Grant(e.Grant) == nil
	case entry.PersonRevoked:
		return !a.state.People().Knows(e.Person)
	}
	return false
}
