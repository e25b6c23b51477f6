package state

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Secret is a stored credential. The state has it only sealed.
type Secret struct {
	// Sealed has no Box if the secret is in an outside store.
	vault.Sealed
	// From is the secret's place in an outside store, or is empty.
	From string
	// Destinations is where the secret may be sent. It is empty until a policy first names the secret.
	Destinations []string
}

// Fetched has the values that a server has read from outside stores, by the ID of their [Secret].
// The log says only where such a secret is, so the values are no part of the state.
type Fetched map[string]vault.Sealed

// Value returns the secret's sealed value, which has no Box if the value is yet to be fetched.
func (sec *Secret) Value(fetched Fetched) vault.Sealed {
	if sec.Box != nil {
		return sec.Sealed
	}
	return fetched[sec.ID]
}

// Secret returns a copy of the secret that has a name, and whether there is one.
func (s *State) Secret(name string) (Secret, bool) {
	if sec := s.secrets[name]; sec != nil {
		return *sec, true
	}
	return Secret{}, false
}

// Secrets yields a copy of each secret.
func (s *State) Secrets(yield func(Secret) bool) {
	for _, sec := range s.secrets {
		if !yield(*sec) {
			return
		}
	}
}

// LastSecret returns the ID of the secret that was set last. While that stays the same, so do all the secrets.
func (s *State) LastSecret() string { return s.lastSecret }

func (s *State) applySecret(e *entry.Entry) entry.Retention {
	if e.Type == entry.SecretSet {
		s.lastSecret = e.SignOff.Hash()
		s.secrets[e.Secret] = &Secret{
			Sealed:       vault.Sealed{Name: e.Secret, ID: s.lastSecret, Box: e.Sealed},
			From:         e.From,
			Destinations: e.Destinations,
		}
	} else if sec := s.secrets[e.Secret]; sec != nil {
		sec.Destinations = e.Destinations
	}
	return entry.Retention{Topic: "secret/" + e.Secret, Replace: e.Type == entry.SecretSet}
}

// MinEnforcerSecret stands in for a limit on guesses, which anyone could use to lock an enforcer out.
const MinEnforcerSecret = 20

// A SecretValue is what the rules may know of a value that is to be stored.
type SecretValue struct {
	// Box is the sealed value, and is nil for a secret in an outside store.
	Box    []byte
	Length int
	// Signed says that the sign-off is for this very value.
	Signed bool
	// Unread says why an outside store could not be read.
	Unread error
}

// SetSecretTo returns the rule that stores a secret, pinned to where the active policy sends the secret.
// If that is nowhere, the first version to name the secret pins it.
func SetSecretTo(value SecretValue) Rule[api.Secret] {
	return func(s *State, b *entry.Batch, act Act[api.Secret]) (*api.Result, *problem.Problem) {
		name := act.Body.Name
		if refusal := cmp.Or(s.OnlyOwners(act.Person, "set a secret"), s.checkSecret(name, value)); refusal != nil {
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

func (s *State) checkSecret(name string, value SecretValue) *problem.Problem {
	isEnforcers := slices.ContainsFunc(s.policy.Tools.Enforcers, func(e *policy.Enforcer) bool { return e.Secret == name })
	switch {
	case !text.IsName(name):
		return problem.New(problem.BadRequest, "a secret's name is %s", text.NameRule).Try("choose another name")
	case value.Unread != nil:
		return problem.New(problem.UpstreamFailed, "the server could not read the secret: %v", value.Unread).
			Try("check where it is, and that the server's own login may read it")
	case value.Length == 0 || value.Length > api.MaxSecret:
		return problem.New(problem.BadRequest, "a secret has from 1 to %d bytes", api.MaxSecret).
			Try("check what is being piped in")
	case isEnforcers && value.Length < MinEnforcerSecret:
		return problem.New(problem.BadRequest, "an enforcer's secret has %d characters or more", MinEnforcerSecret).
			Try("make one with: openssl rand -hex 32")
	case !value.Signed:
		return problem.New(problem.BadRequest, "the value is not the one that was signed for").Try("try again")
	}
	return nil
}

// pinNewSecrets pins the secrets that a version is the first to name.
func (s *State) pinNewSecrets(b *entry.Batch, v *policy.Version) {
	destinations := v.Destinations()
	for _, name := range slices.Sorted(maps.Keys(destinations)) {
		if sec := s.secrets[name]; sec != nil && len(sec.Destinations) == 0 {
			b.Add(&entry.Entry{Type: entry.SecretPinned, Secret: name, Destinations: destinations[name]})
		}
	}
}

// SecretFaults says which secrets cannot go where the policy sends them.
func (s *State) SecretFaults() (faults []string) {
	for name, wanted := range s.policy.Destinations() {
		if sec := s.secrets[name]; sec == nil {
			faults = append(faults, fmt.Sprintf("the secret %s is not set: behalf secret set %[1]s", name))
		} else if fresh := slices.DeleteFunc(wanted, func(d string) bool { return slices.Contains(sec.Destinations, d) }); len(fresh) > 0 {
			faults = append(faults, fmt.Sprintf("the secret %s will not be sent to %s until it is entered again: behalf secret set %[1]s",
				name, strings.Join(fresh, " or ")))
		}
	}
	slices.Sort(faults)
	return faults
}

// SecretFor returns a secret, if the secret may be sent to a destination. An empty name stands for no secret.
func (s *State) SecretFor(name, destination string, fetched Fetched) (none vault.Sealed, _ *problem.Problem) {
	sec := s.secrets[name]
	switch {
	case name == "":
		return none, nil
	case sec == nil:
		return none, problem.New(problem.Unavailable, "the secret %s has not been set", name).
			Try("an owner must run: behalf secret set %s", name)
	case !slices.Contains(sec.Destinations, destination):
		return none, problem.New(problem.Unavailable, "the secret %s was not entered for where the policy now sends it", name).
			Try("if that destination is right, an owner must enter it again: behalf secret set %s", name)
	}
	value := sec.Value(fetched)
	if value.Box == nil {
		return none, problem.New(problem.Unavailable, "the secret %s cannot be read from its store", name).
			Try("the server's output says why")
	}
	return value, nil
}

// sealedSecrets returns those of the named secrets that have a value.
func (s *State) sealedSecrets(names []string, fetched Fetched) (values []vault.Sealed) {
	for _, name := range names {
		if sec := s.secrets[name]; sec != nil && sec.Value(fetched).Box != nil {
			values = append(values, sec.Value(fetched))
		}
	}
	return values
}
