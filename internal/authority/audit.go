package authority

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unique"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
	"github.com/behalf-iam/behalf/ockam"
)

// This file replays a log as someone who does not believe its server. It holds each entry to
// the state that those before it made, by the very functions with which the server decides.

const (
	// signOffSlack is how long an accepted sign-off may wait for its entry, as for a push to a phone.
	signOffSlack = 5 * time.Minute
	// forgetEvery is the number of entries after which what has expired is dropped.
	forgetEvery = 4096
)

// Findings say what an audit has checked, and what it had to take on trust.
type Findings struct {
	SignOffs   int64 `json:"signoffs"`
	Policies   int64 `json:"policies"`
	Grants     int64 `json:"grants"`
	Admissions int64 `json:"admissions"`
	Evidence   int64 `json:"evidence"` // admissions with that of hardware
	Decisions  int64 `json:"decisions"`

	// Founders are the fingerprints of the first owners' SSH keys, from which all else follows.
	Founders []string `json:"founders"`
	// Partners are those whose agents were admitted, on the word of their own servers.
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

func (b *Breach) Error() string {
	return fmt.Sprintf("the server signed entry %d (%s), which fails the %s check: %s", b.Entry, b.Type, b.Check, b.Cause)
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

// Audit says what an audit is to go by.
type Audit struct {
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
	Audit
	Findings
	state  *state
	server ockam.Identifier
	latest time.Time
	spent  map[string]time.Time
	// enrolling is an enrolment that only the next entry can justify.
	enrolling *entry.Entry
	// labelled are the entries that must follow the last request's.
	labelled []*entry.Entry
	// shown has the files of each run's last evidence, which the next may leave out.
	shown map[string]map[string]unique.Handle[string]
	// asked has what the approvers of each open approval were shown, by its fingerprint.
	asked map[string]*api.Content
}

// Run verifies an export's tree and replays it. Its memory is that of a server with the same grants standing.
// The error is a [Breach] if the log's own key has signed what is wrong.
func (c Audit) Run(ctx context.Context, export ledger.Folder) (*ledger.Report, *Findings, error) {
	server, err := ockam.ParseIdentifier(strings.TrimPrefix(checkpoint.OriginOf(c.Key), checkpoint.OriginPrefix))
	if err != nil {
		return nil, nil, errors.New("the key is not that of a behalf server's log")
	}
	a := &auditor{Audit: c, state: newState(c.Engines), server: server, spent: map[string]time.Time{}, shown: map[string]map[string]unique.Handle[string]{}, asked: map[string]*api.Content{}}
	report, err := ledger.Verify(ctx, export, c.Key, ledger.Checks{Earlier: c.Earlier, Progress: c.Progress, Replay: func(e *entry.Entry) error {
		if b := a.replay(e); b != nil {
			b.Entry, b.Type = e.Index, text.Clip(e.Type, 64)
			return b
		}
		return nil
	}})
	if e := a.enrolling; err == nil && e != nil {
		err = &Breach{e.Index, e.Type, "identity", "neither a ticket nor a grant enrols the agent"}
	}
	return report, &a.Findings, err
}

func (a *auditor) replay(e *entry.Entry) *Breach {
	s := a.state
	if s.policy == nil && e.Type != entry.PolicySigned {
		return breachf("policy", "the log does not begin with a policy")
	}
	if e.Time.Before(a.latest) {
		a.Backdated, a.FirstBackdated = a.Backdated+1, cmp.Or(a.FirstBackdated, e.Index)
	}
	if a.latest = latest(a.latest, e.Time); e.Index%forgetEvery == 0 {
		a.forget(e.Time)
	}
	enrolling := a.enrolling
	if a.enrolling = nil; enrolling != nil && e.Type != entry.GrantIssued {
		return breachf("identity", "neither a ticket nor a grant enrols the agent of the entry before")
	}
	if b := a.checkLabelled(e); b != nil {
		return b
	}
	if b := cmp.Or(a.check(e, enrolling), a.checkStamp(e)); b != nil || a.enrolling != nil {
		return b
	}
	if enrolling != nil {
		if _, err := s.apply(enrolling); err != nil {
			return breach("identity", err)
		}
	}
	if a.forgotten(e) && e.Type != entry.PersonRevoked {
		return nil
	}
	if e.Type == entry.SecretSet {
		e.Sealed = []byte("no export has it")
	}
	_, err := s.apply(e)
	s.touched = s.touched[:0]
	return breach("identity", err)
}

func (a *auditor) check(e, enrolling *entry.Entry) *Breach {
	switch e.Type {
	case entry.PolicySigned:
		return a.checkPolicy(e)
	case entry.PolicyRenewed:
		return rehearse(a, "policy", e, (*state).renew)
	case entry.LogRestored:
		a.Restored = append(a.Restored[:min(len(a.Restored), 99)], e.Index)
		return rehearse(a, "policy", e, (*state).acknowledge)
	case entry.OwnersChanged:
		if e.SignOff == nil || e.SignOff.Statement != a.state.policy.Statement {
			return breachf("policy", "its sign-off is not that of the active version")
		}
	case entry.SecretSet, entry.SecretPinned:
		return a.checkSecret(e)
	case entry.AgentInvited:
		return rehearse(a, "identity", e, (*state).invite)
	case entry.AgentVouched:
		return rehearse(a, "identity", e, (*state).vouch)
	case entry.AgentReinstated:
		return rehearse(a, "identity", e, (*state).reinstate)
	case entry.AgentReviewed:
		return rehearse(a, "identity", e, (*state).review)
	case entry.FindingCleared:
		return rehearse(a, "identity", e, (*state).clear)
	case entry.AgentRetired:
		return rehearse(a, "identity", e, (*state).retire)
	case entry.AgentEnrolled, entry.AgentRotated, entry.ServerStarted, entry.ServerRotated:
		return a.checkIdentity(e)
	case entry.AgentRevoked, entry.GrantRevoked, entry.PersonRevoked:
		// The server may take authority away by itself, but not in someone's name.
		if e.SignOff != nil || e.By != "" {
			return rehearse(a, "grant", e, (*state).revoke)
		}
	case entry.GrantIssued:
		return a.checkGrant(e, enrolling)
	case entry.RunAdmitted:
		return a.checkAdmission(e)
	case entry.ApprovalGiven, entry.ApprovalDenied:
		return rehearse(a, "approval", e, answerWith(confirmation{ways: e.Confirmed}, nil))
	case entry.RequestAllowed, entry.RequestHeld:
		return a.checkAllowed(e)
	case entry.RequestDenied:
		return a.checkDenied(e)
	case entry.LeaseIssued:
		return a.checkLease(e)
	case entry.PartnerIdentified:
		return a.checkPartner(e)
	case entry.CredentialIssued, entry.CredentialExported:
		_, b := a.runOf(e)
		return b
	case entry.AgentMetered:
		if ag := a.state.byIdentifier[e.Identifier]; ag == nil || !slices.EqualFunc(e.Meters, []entry.Meter{ag.meter}, sameMeter) {
			return breachf("decision", "it is not what the agent has used")
		}
	case entry.PersonIdentified:
		return a.checkAccount(e)
	default:
		if e.Type == entry.PersonLoggedIn && e.Form == consoleForm {
			return rehearse(a, "signoff", e, (*state).signIn)
		}
		if e.SignOff != nil {
			_, _, b := a.signer(e)
			return b
		}
	}
	return nil
}

func (a *auditor) checkStamp(e *entry.Entry) *Breach {
	v := a.state.policy
	if e.Type == entry.PolicySigned {
		v = a.state.loaded
	}
	if v == nil || e.Policy != v.Hash || e.Matrix != v.MatrixHash || e.Catalog != v.CatalogHash {
		return breachf("policy", "it does not name the policy that was in force")
	}
	// A denial can name what expired too long ago to be remembered here.
	if on := a.state.grounds(e); e.Type != entry.RequestDenied && ((on == nil) != (e.RestsOn == nil) || on != nil && *on != *e.RestsOn) {
		return breachf("decision", "it does not name the entries that it rests on")
	}
	return nil
}

// forget lags behind what any server does, and forgotten allows for a server that lags more.
func (a *auditor) forget(now time.Time) {
	a.state.forget(now.Add(-2 * remember))
	maps.DeleteFunc(a.spent, func(_ string, made time.Time) bool { return now.Sub(made) > 2*remember })
	maps.DeleteFunc(a.shown, func(run string, _ map[string]unique.Handle[string]) bool { return a.state.runs[run] == nil })
	maps.DeleteFunc(a.asked, func(fingerprint string, _ *api.Content) bool { return a.state.approvals[fingerprint] == nil })
}

// forgotten reports whether e is about something that is no more, and can give it nothing.
func (a *auditor) forgotten(e *entry.Entry) bool {
	switch e.Type {
	case entry.AgentRevoked, entry.AgentRetired, entry.AgentReinstated:
		return a.state.byIdentifier[e.Identifier] == nil
	case entry.GrantRevoked:
		return a.state.grants[e.Grant] == nil
	case entry.PersonRevoked:
		return a.state.policy.People.Named(e.Person) == nil && a.state.accounts[e.Person] == nil
	}
	return false
}
