// Package secrets keeps what the log says of stored credentials, and says where each may be sent.
//
// The package is pure, and has secrets only sealed. Package state owns the [Table], and hands out a [View].
package secrets

import (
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

// A Secret is a stored credential. The table has it only sealed.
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

// A Table has the secrets that the log's entries have set.
type Table struct {
	byName map[string]*Secret
	lastID string
}

// NewTable returns the table of an empty log.
func NewTable() *Table { return &Table{byName: map[string]*Secret{}} }

// Apply takes in an entry that sets or pins a secret, and says for how long the entry will matter.
func (t *Table) Apply(e *entry.Entry) entry.Retention {
	if e.Type == entry.SecretSet {
		t.lastID = e.SignOff.Hash()
		t.byName[e.Secret] = &Secret{
			Sealed:       vault.Sealed{Name: e.Secret, ID: t.lastID, Box: e.Sealed},
			From:         e.From,
			Destinations: e.Destinations,
		}
	} else if sec := t.byName[e.Secret]; sec != nil {
		sec.Destinations = e.Destinations
	}
	return entry.Retention{Topic: "secret/" + e.Secret, Replace: e.Type == entry.SecretSet}
}

// A View is a table under one version of the policy. A View changes its table only by adding entries to a batch.
type View struct {
	table  *Table
	policy *policy.Version
}

// Under returns the view of the table under a version.
func (t *Table) Under(version *policy.Version) View { return View{table: t, policy: version} }

// Named returns a copy of the secret that has a name, and whether there is one.
func (v View) Named(name string) (Secret, bool) {
	if sec := v.table.byName[name]; sec != nil {
		return *sec, true
	}
	return Secret{}, false
}

// All yields a copy of each secret.
func (v View) All(yield func(Secret) bool) {
	for _, sec := range v.table.byName {
		if !yield(*sec) {
			return
		}
	}
}

// LastID returns the ID of the secret that was set last. While that stays the same, so do all the secrets.
func (v View) LastID() string { return v.table.lastID }

// MinEnforcerSecret stands in for a limit on guesses, which anyone could use to lock an enforcer out.
const MinEnforcerSecret = 20

// A Value is what the rules may know of a value that is to be stored.
type Value struct {
	// Box is the sealed value, and is nil for a secret in an outside store.
	Box    []byte
	Length int
	// Signed says that the sign-off is for this very value.
	Signed bool
	// Unread says why an outside store could not be read.
	Unread error
}

// Check returns why a value cannot be stored under a name, or nil.
func (v View) Check(name string, value Value) *problem.Problem {
	namesIt := func(e *policy.Enforcer) bool { return e.Secret == name }
	isEnforcers := slices.ContainsFunc(v.policy.Tools.Enforcers, namesIt)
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

// PinNew pins the secrets that the version is the first to name.
func (v View) PinNew(b *entry.Batch) {
	destinations := v.policy.Destinations()
	for _, name := range slices.Sorted(maps.Keys(destinations)) {
		if sec := v.table.byName[name]; sec != nil && len(sec.Destinations) == 0 {
			b.Add(&entry.Entry{Type: entry.SecretPinned, Secret: name, Destinations: destinations[name]})
		}
	}
}

// Faults says which secrets cannot go where the policy sends them.
func (v View) Faults() (faults []string) {
	for name, wanted := range v.policy.Destinations() {
		sec := v.table.byName[name]
		if sec == nil {
			faults = append(faults, fmt.Sprintf("the secret %s is not set: behalf secret set %[1]s", name))
			continue
		}
		unpinned := slices.DeleteFunc(wanted, func(d string) bool { return slices.Contains(sec.Destinations, d) })
		if len(unpinned) > 0 {
			const fault = "the secret %s will not be sent to %s until it is entered again: behalf secret set %[1]s"
			faults = append(faults, fmt.Sprintf(fault, name, strings.Join(unpinned, " or ")))
		}
	}
	slices.Sort(faults)
	return faults
}

// For returns a secret, if the secret may be sent to a destination. An empty name stands for no secret.
func (v View) For(name, destination string, fetched Fetched) (none vault.Sealed, _ *problem.Problem) {
	sec := v.table.byName[name]
	switch {
	case name == "":
		return none, nil
	case sec == nil:
		return none, problem.New(problem.Unavailable, "the secret %s has not been set", name).
			Try("an owner must run: behalf secret set %s", name)
	case !slices.Contains(sec.Destinations, destination):
		return none, problem.New(problem.Unavailable,
			"the secret %s was not entered for where the policy now sends it", name).
			Try("if that destination is right, an owner must enter it again: behalf secret set %s", name)
	}
	value := sec.Value(fetched)
	if value.Box == nil {
		return none, problem.New(problem.Unavailable, "the secret %s cannot be read from its store", name).
			Try("the server's output says why")
	}
	return value, nil
}

// Values returns those of the named secrets that have a value.
func (v View) Values(names []string, fetched Fetched) (values []vault.Sealed) {
	for _, name := range names {
		if sec := v.table.byName[name]; sec != nil && sec.Value(fetched).Box != nil {
			values = append(values, sec.Value(fetched))
		}
	}
	return values
}
