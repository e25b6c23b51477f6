package authority

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file checks the entries that rest on someone's signature.

// signer verifies an entry's sign-off under the policy in force, and spends it.
func (a *auditor) signer(e *entry.Entry) (*signoff.Person, *signoff.Account, *Breach) {
	return a.signerUnder(a.state.policy.Policy, e)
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
	at := e.Time
	if at.After(header.Time) {
		at = latest(header.Time, at.Add(-signOffSlack))
	}
	// A login that tells of its person is also in the entry of what it was for.
	use := so.Hash() + strconv.FormatBool(e.Type == entry.PersonIdentified)
	_, used := a.spent[use]
	switch stale := header.Fresh(a.server, at); {
	case stale != nil:
		return nil, nil, breach("signoff", stale)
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
	a.SignOffs++
	return person, account, nil
}

func (a *auditor) checkIdPKey(key *jwt.Key) *Breach {
	thumbprint := jwt.Thumbprint(key)
	if given := a.Audit.IdPKeys; given != nil {
		if !slices.ContainsFunc(given, func(k jwt.Key) bool { return jwt.Thumbprint(&k) == thumbprint }) {
			return breachf("signoff", "its login was signed by the key %s, which is not among the IdP's that were given", thumbprint)
		}
	} else if !slices.Contains(a.Findings.IdPKeys, thumbprint) {
		if a.Findings.IdPKeys = append(a.Findings.IdPKeys, thumbprint); len(a.Findings.IdPKeys) > 1000 {
			return breachf("signoff", "its logins were signed by more keys than any IdP has")
		}
	}
	return nil
}

// rehearse checks that a sign-off would have made e, and before it the entries that are given.
func rehearse[B signoff.Body](a *auditor, check string, e *entry.Entry, c change[B], before ...*entry.Entry) *Breach {
	person, _, b := a.signer(e)
	if b != nil {
		return b
	}
	st, err := signoff.Parse[B](e.SignOff.Statement)
	if err != nil {
		return breach("signoff", err)
	}
	var refusal *problem.Problem
	b = expect(check, append(before, e), func(b *entry.Batch) *problem.Problem {
		_, refusal = c(a.state, b, person, &Signed[B]{body: st.Body, signOff: e.SignOff})
		return refusal
	})
	if refusal != nil && refusal.Code == problem.NotFound && a.forgotten(e) {
		return nil // what was signed for is gone too
	}
	return b
}

// expect checks that build would have begun with those entries.
func expect(check string, logged []*entry.Entry, build func(*entry.Batch) *problem.Problem) *Breach {
	var refusal *problem.Problem
	made := entry.Rehearse(logged[len(logged)-1].Time, func(b *entry.Batch) { refusal = build(b) })
	if refusal != nil {
		return breach(check, refusal)
	}
	if len(made) < len(logged) || !slices.EqualFunc(made[:len(logged)], logged, func(x, y *entry.Entry) bool { return substance(x) == substance(y) }) {
		return breachf(check, "it says something other than what was signed")
	}
	return nil
}

// substance is what a signed act's entry says, without the words, which a later release may change.
func substance(e *entry.Entry) string {
	finding := ""
	if e.Finding != nil {
		finding = findingKey(e.Finding)
	}
	return fmt.Sprintf("%q %d %d %d", []any{finding, e.Type, e.Agent, e.Identifier, e.Person, e.By, e.Grant, e.Parent, e.Delegator, e.Invitation, e.History,
		e.Approval, e.Fingerprint, e.Groups, e.Tool, e.Action, e.Resource, e.Login, e.Partner}, e.Depth, e.Version, e.Expires.UnixMicro())
}

func (a *auditor) checkPolicy(e *entry.Entry) *Breach {
	s := a.state
	var before *policy.Policy
	if s.policy != nil {
		before = s.policy.Policy
	}
	if e.SignOff == nil {
		return breachf("signoff", "it has none")
	}
	v, err := policy.NewVersion(e.SignOff.Statement, e.PolicyFiles(), a.Engines.Load)
	if err != nil {
		return breach("policy", err)
	}
	under := cmp.Or(before, v.Policy)
	person, _, b := a.signerUnder(under, e)
	if b != nil {
		return b
	}
	if s.loaded = v; before == nil {
		a.Founders = v.OwnerKeys()
	}
	a.Policies++
	if before != nil && e.Follows != s.policyEntry.Index {
		return breachf("policy", "it does not name the entry of the version before")
	}
	if e.Version != v.Number {
		return breachf("policy", "it is version %d, and the entry says %d", v.Number, e.Version)
	}
	return breach("policy", cmp.Or(under.MaySign(person, e.SignOff), v.Follows(s.policy), a.Engines.CheckBundles(before, v.Policy, v.Files, e.PolicyBundles())))
}

func (a *auditor) checkSecret(e *entry.Entry) *Breach {
	s := a.state
	if !slices.Equal(e.Destinations, s.policy.Destinations()[e.Secret]) {
		return breachf("secret", "it is pinned elsewhere than the policy sends it")
	}
	if e.Type == entry.SecretPinned {
		if sec := s.secrets[e.Secret]; sec == nil || len(sec.destinations) > 0 {
			return breachf("secret", "it was pinned already, or never set")
		}
		return nil
	}
	person, _, b := a.signer(e)
	if b != nil {
		return b
	}
	if st, err := signoff.Parse[api.Secret](e.SignOff.Statement); err != nil || st.Body.Name != e.Secret || st.Body.From != e.From {
		return breachf("secret", "it says something other than what was signed")
	}
	return breach("secret", s.onlyOwners(person, "set a secret"))
}

func (a *auditor) checkAccount(e *entry.Entry) *Breach {
	person, account, b := a.signer(e)
	if b == nil && (account == nil || e.Issuer != a.state.policy.IdP.Issuer || e.Subject != account.Subject ||
		!slices.Equal(e.Groups, slices.Compact(slices.Sorted(slices.Values(person.Groups))))) {
		return breachf("signoff", "it is not the account, or those are not the groups, that the login shows")
	}
	return b
}

func (a *auditor) checkIdentity(e *entry.Entry) *Breach {
	s := a.state
	history, err := keys.ParseHistory(e.History)
	if err != nil || history.Identifier().String() != e.Identifier {
		return breachf("identity", "its change history is broken, or is another identity's")
	}
	switch ag := s.byIdentifier[e.Identifier]; e.Type {
	case entry.AgentRotated:
		if ag == nil || history.Compare(ag.history) != ockam.Newer {
			return breachf("identity", "its change history does not continue that of an enrolled agent")
		}
	case entry.AgentEnrolled:
		// The server may have forgotten a sub-agent that had the name or the identity, at a time that no entry shows.
		for _, old := range []*agent{s.agents[e.Agent], ag} {
			if old != nil && old.gone(e.Time) {
				for _, g := range old.grants {
					s.forgetGrant(g)
				}
			}
		}
		if e.Invitation == "" {
			a.enrolling = e
			return nil
		}
		return expect("identity", []*entry.Entry{e}, func(b *entry.Batch) *problem.Problem { return s.join(b, history, e.Agent, e.Invitation) })
	default:
		if history.Identifier() != a.server {
			return breachf("identity", "it is not the server whose log this is")
		}
	}
	return nil
}

func (a *auditor) checkGrant(e, enrolling *entry.Entry) *Breach {
	var history *ockam.History
	var before []*entry.Entry
	if a.Grants++; enrolling != nil {
		history, _ = keys.ParseHistory(enrolling.History) // checkIdentity has read it
		before = append(before, enrolling)
	}
	if e.Partner != "" || e.Link != nil {
		return a.checkHosted(e, history, before)
	} else if e.Delegation == nil {
		return rehearse(a, "grant", e, grantTo(history), before...)
	}
	g, err := grant.Parse(e.Delegation.Statement)
	if err != nil || e.SignOff != nil {
		return breachf("grant", "its statement cannot be read, or it has a sign-off as well")
	}
	r := a.state.runs[g.ParentRun]
	if r == nil {
		return breachf("grant", "the run that delegated it was not admitted")
	}
	return expect("grant", append(before, e), func(b *entry.Batch) *problem.Problem {
		_, refusal := a.state.standing(r.caller(), b.Now)
		if refusal == nil {
			_, refusal = a.state.delegate(b, a.server, r, e.Delegation, history)
		}
		return refusal
	})
}
