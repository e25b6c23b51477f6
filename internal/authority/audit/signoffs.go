package audit

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file checks sign-offs, and rehearses the rules for what people sign.

// signer verifies an entry's sign-off under the policy in force, and spends the sign-off.
func (a *auditor) signer(e *entry.Entry) (*signoff.Person, *signoff.Account, *Breach) {
	return a.signerUnder(a.state.Policy().Policy, e)
}

func (a *auditor) signerUnder(p *policy.Policy, e *entry.Entry) (*signoff.Person, *signoff.Account, *Breach) {
	if e.SignOff == nil {
		return nil, nil, breachf("signoff", "it has none")
	}
	so := *e.SignOff
	person, account, err := p.Verify(&so)
	if err != nil {
		return nil, nil, breach("signoff", err)
	}
	header, err := signoff.ParseHeader(so.Statement)
	if err != nil {
		return nil, nil, breach("signoff", err)
	}

	// The statement must have been fresh at some moment within the slack before the entry.
	at := e.Time
	if at.After(header.Time) {
		at = at.Add(-min(signOffSlack, at.Sub(header.Time)))
	}
	if stale := header.Fresh(a.server, at); stale != nil {
		return nil, nil, breach("signoff", stale)
	}

	// A login may be used twice: in the entry that identifies its person, and in the entry of what it was for.
	use := so.Hash() + strconv.FormatBool(e.Type == entry.PersonIdentified)
	_, used := a.spent[use]
	switch {
	case used:
		return nil, nil, breachf("signoff", "an earlier entry has used it")
	case person.Name != cmp.Or(e.By, e.Person):
		return nil, nil, breachf("signoff", "it is by %s, and the entry says %s", person.Name, cmp.Or(e.By, e.Person))
	case so.Presence != e.SignOff.Presence:
		return nil, nil, breachf("signoff", "the entry misstates whether it proves presence")
	case account != nil:
		if b := a.checkIdPKey(so.IDPKey); b != nil {
			return nil, nil, b
		}
	}

	a.spent[use] = header.Time
	a.summary.SignOffs++
	return person, account, nil
}

// maxIdPKeys is the most keys that a summary lists.
const maxIdPKeys = 1000

// checkIdPKey holds the key of a login to the IdP's keys, if those were given. Otherwise the summary lists the key.
func (a *auditor) checkIdPKey(key *jwt.Key) *Breach {
	thumbprint := jwt.Thumbprint(key)
	if given := a.config.IdPKeys; given != nil {
		if slices.ContainsFunc(given, func(k jwt.Key) bool { return jwt.Thumbprint(&k) == thumbprint }) {
			return nil
		}
		return breachf("signoff",
			"its login was signed by the key %s, which is not among the IdP's that were given", thumbprint)
	}

	if slices.Contains(a.summary.IdPKeys, thumbprint) {
		return nil
	}
	a.summary.IdPKeys = append(a.summary.IdPKeys, thumbprint)
	if len(a.summary.IdPKeys) > maxIdPKeys {
		return breachf("signoff", "its logins were signed by more keys than any IdP has")
	}
	return nil
}

// checkAnySignOff verifies an entry's sign-off, if the entry has one.
func (a *auditor) checkAnySignOff(e *entry.Entry) *Breach {
	if e.SignOff == nil {
		return nil
	}
	_, _, b := a.signer(e)
	return b
}

// signedAct returns the auditor's rule for the entries that one of the state's rules makes.
func signedAct[B signoff.Body](check string, act state.Rule[B]) rule {
	return func(a *auditor, e *entry.Entry) *Breach { return rehearse(a, check, e, act) }
}

// rehearse checks that an entry's sign-off would have made the entry, and before that the entries that are given.
func rehearse[B signoff.Body](
	a *auditor, check string, e *entry.Entry, act state.Rule[B], before ...*entry.Entry,
) *Breach {
	person, _, b := a.signer(e)
	if b != nil {
		return b
	}
	statement, err := signoff.Parse[B](e.SignOff.Statement)
	if err != nil {
		return breach("signoff", err)
	}
	var refusal *problem.Problem
	b = expect(check, append(before, e), func(batch *entry.Batch) *problem.Problem {
		_, refusal = act(a.state, batch, state.Act[B]{Body: statement.Body, SignOff: e.SignOff, Person: person})
		return refusal
	})
	if refusal != nil && refusal.Code == problem.NotFound && a.forgotten(e) {
		return nil // what was signed for is gone too
	}
	return b
}

// expect checks that build would have begun with the logged entries.
func expect(check string, logged []*entry.Entry, build func(*entry.Batch) *problem.Problem) *Breach {
	var refusal *problem.Problem
	made := entry.Rehearse(logged[len(logged)-1].Time, func(b *entry.Batch) { refusal = build(b) })
	if refusal != nil {
		return breach(check, refusal)
	}
	saySame := func(x, y *entry.Entry) bool { return substance(x) == substance(y) }
	if len(made) < len(logged) || !slices.EqualFunc(made[:len(logged)], logged, saySame) {
		return breachf(check, "it says something other than what was signed")
	}
	return nil
}

// substance is what a signed act's entry says, without the words, which a later release may change.
func substance(e *entry.Entry) string {
	finding := ""
	if e.Finding != nil {
		finding = state.FindingKey(e.Finding)
	}
	names := []any{
		finding, e.Type,
		e.Agent, e.Identifier, e.Person, e.By,
		e.Grant, e.Parent, e.Delegator, e.Invitation, e.History,
		e.Approval, e.Fingerprint, e.Groups,
		e.Tool, e.Action, e.Resource,
		e.Login, e.Partner,
	}
	return fmt.Sprintf("%q %d %d %d", names, e.Depth, e.Version, e.Expires.UnixMicro())
}
