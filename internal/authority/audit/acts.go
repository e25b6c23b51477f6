package audit

import (
	"cmp"
	"slices"

	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file checks the entries about the policy, secrets and people.

func (a *auditor) checkPolicy(e *entry.Entry) *Breach {
	if e.SignOff == nil {
		return breachf("signoff", "it has none")
	}
	engines := a.config.Engines
	v, err := policy.NewVersion(e.SignOff.Statement, e.PolicyFiles(), engines.Load)
	if err != nil {
		return breach("policy", err)
	}
	// The first version is signed under itself, and every other under the version before.
	active := a.state.Policy()
	var before *policy.Policy
	if active != nil {
		before = active.Policy
	}
	under := cmp.Or(before, v.Policy)
	person, _, b := a.signerUnder(under, e)
	if b != nil {
		return b
	}
	a.signedVersion = v
	a.state.Preload(v)
	a.summary.Policies++

	if active == nil {
		a.summary.Founders = v.OwnerKeys()
	} else if e.Follows != a.state.PolicyEntry().Index {
		return breachf("policy", "it does not name the entry of the version before")
	}
	if e.Version != v.Number {
		return breachf("policy", "it is version %d, and the entry says %d", v.Number, e.Version)
	}
	return breach("policy", cmp.Or(
		under.MaySign(person, e.SignOff),
		v.Follows(active),
		engines.CheckBundles(before, v.Policy, v.Files, e.PolicyBundles()),
	))
}

func (a *auditor) checkOwnersChanged(e *entry.Entry) *Breach {
	if e.SignOff == nil || e.SignOff.Statement != a.state.Policy().Statement {
		return breachf("policy", "its sign-off is not that of the active version")
	}
	return nil
}

// maxRestored is how many restorations a summary lists. The last is always among them.
const maxRestored = 100

func (a *auditor) checkRestoration(e *entry.Entry) *Breach {
	kept := min(len(a.summary.Restored), maxRestored-1)
	a.summary.Restored = append(a.summary.Restored[:kept], e.Index)
	return rehearse(a, "policy", e, (*state.State).Acknowledge)
}

// checkSecret cannot rehearse the state's rule, since no export has the secret's value.
func (a *auditor) checkSecret(e *entry.Entry) *Breach {
	if !slices.Equal(e.Destinations, a.state.Policy().Destinations()[e.Secret]) {
		return breachf("secret", "it is pinned elsewhere than the policy sends it")
	}
	if e.Type == entry.SecretPinned {
		if sec, isSet := a.state.Secrets().Named(e.Secret); !isSet || len(sec.Destinations) > 0 {
			return breachf("secret", "it was pinned already, or never set")
		}
		return nil
	}
	person, _, b := a.signer(e)
	if b != nil {
		return b
	}
	statement, err := signoff.Parse[api.Secret](e.SignOff.Statement)
	if err != nil || statement.Body.Name != e.Secret || statement.Body.From != e.From {
		return breachf("secret", "it says something other than what was signed")
	}
	return breach("secret", a.state.OnlyOwners(person, "set a secret"))
}

func (a *auditor) checkAccount(e *entry.Entry) *Breach {
	person, account, b := a.signer(e)
	if b != nil {
		return b
	}
	isSameAccount := account != nil && e.Issuer == a.state.Policy().IdP.Issuer && e.Subject == account.Subject
	if !isSameAccount || !slices.Equal(e.Groups, slices.Compact(slices.Sorted(slices.Values(person.Groups)))) {
		return breachf("signoff", "it is not the account, or those are not the groups, that the login shows")
	}
	return nil
}

func (a *auditor) checkLogin(e *entry.Entry) *Breach {
	if e.Form == people.ConsoleForm {
		return rehearse(a, "signoff", e, (*state.State).SignIn)
	}
	return a.checkAnySignOff(e)
}

// checkRevocation lets the server take authority away by itself, but not in someone's name.
func (a *auditor) checkRevocation(e *entry.Entry) *Breach {
	if e.SignOff == nil && e.By == "" {
		return nil
	}
	return rehearse(a, "grant", e, (*state.State).Revoke)
}

// checkAnswer takes the server's word for what the IdP confirmed.
func (a *auditor) checkAnswer(e *entry.Entry) *Breach {
	return rehearse(a, "approval", e, state.AnswerWith(state.Confirmation{Ways: e.Confirmed}, nil))
}
