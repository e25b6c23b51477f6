// Package quorum counts the votes on a held request.
//
// The package is pure. Each question is asked afresh of the policy then in force, so a person who loses a role
// loses their votes with it. Package state keeps a [Poll] for each approval.
package quorum

import (
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Vote is one person's approval.
type Vote struct {
	Person   string
	Groups   []string // that the vote's sign-off showed
	At       time.Time
	Presence bool
	// Confirmed has the ways in which the IdP has confirmed the vote.
	Confirmed []string
}

// NewVote returns a vote that the IdP is yet to confirm.
func NewVote(person *signoff.Person, at time.Time, presence bool) Vote {
	return Vote{Person: person.Name, Groups: person.Groups, At: at, Presence: presence}
}

// A Poll is the votes on one request.
type Poll struct {
	// Grantor is the person at the top of the request's chain.
	Grantor string
	// Held is when the request was held, and HeldBy names the classes that held it.
	Held   time.Time
	HeldBy []string
	Votes  []Vote
}

// With returns the poll as it would be after one more vote.
func (poll Poll) With(v Vote) Poll {
	poll.Votes = append(slices.Clip(poll.Votes), v)
	return poll
}

// Revised returns the poll with only those of a person's votes for which keep, which may change them, returns true.
func (poll Poll) Revised(person string, keep func(*Vote) bool) Poll {
	var kept []Vote
	for _, v := range poll.Votes {
		if v.Person != person || keep(&v) {
			kept = append(kept, v)
		}
	}
	poll.Votes = kept
	return poll
}

// Classes returns the classes that held the request, as a version of the policy has them.
func (poll Poll) Classes(p *policy.Version) (classes []*policy.Class) {
	for _, name := range poll.HeldBy {
		if c := p.Matrix.Named(name); c != nil {
			classes = append(classes, c)
		}
	}
	return classes
}

// counts reports whether a vote counts for a class.
func (poll Poll) counts(p *policy.Version, c *policy.Class, v Vote) bool {
	return p.Person(v.Person, v.Groups).HasRole(c.Approval.RolesAfter(v.At.Sub(poll.Held))) &&
		(!c.Approval.ExcludeGrantor || v.Person != poll.Grantor) &&
		(!c.RequirePresence || v.Presence) &&
		(c.Approval.Confirm == "" || slices.Contains(v.Confirmed, c.Approval.Confirm))
}

// approvers returns the people whose votes count for a class.
func (poll Poll) approvers(p *policy.Version, c *policy.Class) (people []string) {
	for _, v := range poll.Votes {
		if poll.counts(p, c, v) && !slices.Contains(people, v.Person) {
			people = append(people, v.Person)
		}
	}
	return people
}

// Lacking returns the first of some classes whose quorum is not met, or nil.
func (poll Poll) Lacking(p *policy.Version, classes []*policy.Class) *policy.Class {
	for _, c := range classes {
		if len(poll.approvers(p, c)) < c.Approval.Quorum {
			return c
		}
	}
	return nil
}

// IsMet reports whether each class that held the request has its quorum.
func (poll Poll) IsMet(p *policy.Version) bool { return poll.Lacking(p, poll.Classes(p)) == nil }

// addsTo reports whether a vote would give a class one more approver.
func (poll Poll) addsTo(p *policy.Version, c *policy.Class, v Vote) bool {
	return poll.counts(p, c, v) && !slices.Contains(poll.approvers(p, c), v.Person)
}

// Helps reports whether a vote would bring some class nearer to its quorum.
func (poll Poll) Helps(p *policy.Version, v Vote) bool {
	return slices.ContainsFunc(poll.Classes(p), func(c *policy.Class) bool { return poll.addsTo(p, c, v) })
}

// WhyNot says why a vote does not help.
func (poll Poll) WhyNot(p *policy.Version, v Vote) string {
	for _, c := range poll.Classes(p) {
		switch {
		case slices.Contains(poll.approvers(p, c), v.Person):
			return "they have approved it already"
		case c.Approval.ExcludeGrantor && v.Person == poll.Grantor:
			return "they signed its grant, and class " + c.Name + " needs someone else"
		case c.RequirePresence && !v.Presence:
			return "class " + c.Name + " needs a touch of a security key, a passkey or a login"
		}
	}
	return "they have none of the roles"
}

// Confirmations returns the confirmations that a vote must have, to count wherever it could.
func (poll Poll) Confirmations(p *policy.Version, v Vote) (ways []string) {
	v.Confirmed = []string{policy.Push, policy.CIBA}
	for _, c := range poll.Classes(p) {
		way := c.Approval.Confirm
		if way != "" && poll.addsTo(p, c, v) && !slices.Contains(ways, way) {
			ways = append(ways, way)
		}
	}
	return ways
}

// Concerns reports whether a person may deny the request. Owners may, the grantor may, and so may those who have a
// role that can approve the request.
func (poll Poll) Concerns(p *policy.Version, person *signoff.Person, now time.Time) bool {
	hasRole := func(c *policy.Class) bool { return person.HasRole(c.Approval.RolesAfter(now.Sub(poll.Held))) }
	return p.IsOwner(person) || person.Name == poll.Grantor || slices.ContainsFunc(poll.Classes(p), hasRole)
}

// IsOverdue reports whether the request has waited so long that some class lets more roles answer.
func (poll Poll) IsOverdue(p *policy.Version, now time.Time) bool {
	return slices.ContainsFunc(poll.Classes(p), func(c *policy.Class) bool {
		return len(c.Approval.EscalateTo) > 0 && now.Sub(poll.Held) >= c.Approval.EscalateAfter
	})
}

// Needs says whom each class needs, and who has approved for that class.
func (poll Poll) Needs(p *policy.Version, now time.Time) (needs []api.Need) {
	for _, c := range poll.Classes(p) {
		needs = append(needs, api.Need{
			Class:        c.Name,
			HumansDecide: c.HumansDecide,
			Roles:        c.Approval.RolesAfter(now.Sub(poll.Held)),
			Quorum:       c.Approval.Quorum,
			NotGrantor:   c.Approval.ExcludeGrantor,
			Confirm:      c.Approval.Confirm,
			ApprovedBy:   poll.approvers(p, c),
		})
	}
	return needs
}
