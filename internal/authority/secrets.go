package authority

import (
	"context"
	"crypto/hmac"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const (
	// refetchEvery is how often a secret in an outside store is read again, and
	// outsideLife for how long its value is used while that fails.
	refetchEvery = time.Minute
	outsideLife  = 5 * time.Minute
)

type secret struct {
	vault.Sealed
	destinations []string // empty until a policy first names it

	// Of one in an outside store, the log has only where it is. Its value is kept in
	// memory, and is missing until it has been read.
	from        string
	asked, read time.Time
}

func (s *state) applySecret(e *entry.Entry) entry.Retention {
	if e.Type == entry.SecretSet {
		s.detector.Store(nil)
		s.secrets[e.Secret] = &secret{Sealed: vault.Sealed{Name: e.Secret, ID: e.SignOff.Hash(), Box: e.Sealed}, destinations: e.Destinations, from: e.From}
	} else if sec := s.secrets[e.Secret]; sec != nil {
		sec.destinations = e.Destinations
	}
	return entry.Retention{Topic: "secret/" + e.Secret, Replace: e.Type == entry.SecretSet}
}

// SetSecret stores a secret, or where it is, pinned to where the active policy sends it. If
// that is nowhere, the first version to name it pins it.
func (a *Authority) SetSecret(ctx context.Context, s *Signed[api.Secret], given *api.SecretValue) (*api.Result, error) {
	var unread error
	value, from := given.Value, s.body.From
	if from != "" && s.under.IsOwner(s.person) {
		value, unread = a.fetch(ctx, from)
	}
	return act(ctx, a, s, func(b *entry.Batch, person *signoff.Person) (*api.Result, *problem.Problem) {
		if p := a.state.onlyOwners(person, "set a secret"); p != nil {
			return nil, p
		}
		switch {
		case !text.IsName(s.body.Name):
			return nil, problem.New(problem.BadRequest, "a secret's name is %s", text.NameRule).Try("choose another name")
		case unread != nil:
			return nil, problem.New(problem.UpstreamFailed, "the server could not read the secret: %v", unread).Try("check where it is, and that the server's own login may read it")
		case value == "" || len(value) > api.MaxSecret:
			return nil, problem.New(problem.BadRequest, "a secret has from 1 to %d bytes", api.MaxSecret).Try("check what is being piped in")
		case len(value) < minEnforcerSecret && slices.ContainsFunc(a.state.policy.Tools.Enforcers, func(e *policy.Enforcer) bool { return e.Secret == s.body.Name }):
			return nil, problem.New(problem.BadRequest, "an enforcer's secret has %d characters or more", minEnforcerSecret).Try("make one with: openssl rand -hex 32")
		case from != "" && !s.under.IsOwner(s.person), from == "" && !hmac.Equal([]byte(given.Commitment()), []byte(s.body.Commitment)):
			return nil, problem.New(problem.BadRequest, "the value is not the one that was signed for").Try("try again")
		}
		e := &entry.Entry{Type: entry.SecretSet, Person: person.Name, Secret: s.body.Name, From: from, SignOff: s.signOff, Destinations: a.state.policy.Destinations()[s.body.Name]}
		if from == "" {
			e.Sealed = a.vault.Seal(s.signOff.Hash(), value)
		}
		if b.Add(e); from != "" {
			a.takeUp(e.Secret, from, value, b.Now)
		}
		return &api.Result{Entry: e.Index, Destinations: e.Destinations}, nil
	})
}

// takeUp notes what an outside store has said, which is nothing if value is empty. It runs on the sequencer.
func (a *Authority) takeUp(name, from, value string, now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	sec := a.state.secrets[name]
	if sec == nil || sec.from != from {
		return
	}
	id := a.vault.Tag("outside", name, value)
	switch sec.asked = now; {
	case value != "" && (sec.ID != id || sec.Box == nil):
		sec.ID, sec.Box, sec.read = id, a.vault.Seal(id, value), now
		a.state.detector.Store(nil)
	case value != "":
		sec.read = now
	case now.Sub(sec.read) > outsideLife:
		sec.Box = nil
	}
}

// ReadSecrets reads those in outside stores that are due.
func (a *Authority) ReadSecrets(ctx context.Context) {
	due := map[string]string{}
	a.mu.RLock()
	for name, sec := range a.state.secrets {
		if age := a.now().Sub(sec.asked).Abs(); sec.from != "" && (age > refetchEvery || sec.Box == nil && age > refetchEvery/6) {
			due[name] = sec.from
		}
	}
	a.mu.RUnlock()
	var wg sync.WaitGroup
	defer wg.Wait()
	for name, from := range due {
		wg.Go(func() {
			value, err := a.fetch(ctx, from)
			if err != nil && ctx.Err() == nil {
				a.log.Warn("could not read a secret from its store", "secret", name, "error", err)
			}
			// The ledger reports its own faults, and the secret stays due.
			_ = a.ledger.Append(ctx, func(b *entry.Batch) error {
				a.takeUp(name, from, value, b.Now)
				return nil
			})
		})
	}
}

// secretFaults says which secrets cannot go where the policy sends them.
func (s *state) secretFaults() (faults []string) {
	for name, wanted := range s.policy.Destinations() {
		if sec := s.secrets[name]; sec == nil {
			faults = append(faults, fmt.Sprintf("the secret %s is not set: behalf secret set %[1]s", name))
		} else if fresh := slices.DeleteFunc(wanted, func(d string) bool { return slices.Contains(sec.destinations, d) }); len(fresh) > 0 {
			faults = append(faults, fmt.Sprintf("the secret %s will not be sent to %s until it is entered again: behalf secret set %[1]s",
				name, strings.Join(fresh, " or ")))
		}
	}
	slices.Sort(faults)
	return faults
}

// secretFor returns a secret, if it may be sent to a destination. An empty name is none.
func (s *state) secretFor(name, destination string) (vault.Sealed, *problem.Problem) {
	switch sec := s.secrets[name]; {
	case name == "":
		return vault.Sealed{}, nil
	case sec == nil:
		return vault.Sealed{}, problem.New(problem.Unavailable, "the secret %s has not been set", name).
			Try("an owner must run: behalf secret set %s", name)
	case !slices.Contains(sec.destinations, destination):
		return vault.Sealed{}, problem.New(problem.Unavailable, "the secret %s was not entered for where the policy now sends it", name).
			Try("if that destination is right, an owner must enter it again: behalf secret set %s", name)
	case sec.Box == nil:
		return vault.Sealed{}, problem.New(problem.Unavailable, "the secret %s cannot be read from its store", name).Try("the server's output says why")
	default:
		return sec.Sealed, nil
	}
}
