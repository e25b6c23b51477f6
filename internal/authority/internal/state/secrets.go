package state

import (
	"cmp"

	"github.com/behalf-iam/behalf/internal/authority/internal/secrets"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Secrets returns the stored secrets, under the active policy.
func (s *State) Secrets() secrets.View { return s.secrets.Under(s.policy) }

// SetSecretTo returns the rule that stores a secret, pinned to where the active policy sends the secret.
// If that is nowhere, the first version to name the secret pins it.
func SetSecretTo(value secrets.Value) Rule[api.Secret] {
	return func(s *State, b *entry.Batch, act Act[api.Secret]) (*api.Result, *problem.Problem) {
		name := act.Body.Name
		refusal := cmp.Or(s.OnlyOwners(act.Person, "set a secret"), s.Secrets().Check(name, value))
		if refusal != nil {
			return nil, refusal
		}
		e := &entry.Entry{
			Type:         entry.SecretSet,
			Person:       act.Person.Name,
			Secret:       name,
			From:         act.Body.From,
			Destinations: s.policy.Destinations()[name],
			SignOff:      act.SignOff,
			Sealed:       value.Box,
		}
		b.Add(e)
		return &api.Result{Entry: e.Index, Destinations: e.Destinations}, nil
	}
}
