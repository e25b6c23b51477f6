package people

import (
	"fmt"
	"time"

	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file counts the ID-JAGs that are obtained for people, and finds the tokens that the IdP takes in exchange.

// Exchanged counts a person's ID-JAGs for an audience in the calendar month, in UTC.
func (v View) Exchanged(person, audience string, now time.Time) int64 {
	const month = "2006-01"
	ac := v.all.byPerson[person]
	if ac == nil || ac.exchanged[audience].Time.Format(month) != now.UTC().Format(month) {
		return 0
	}
	return ac.exchanged[audience].Exchanged
}

// applyLease takes in the count that a lease's entry has, if the lease is an ID-JAG.
func (all *Accounts) applyLease(e *entry.Entry) entry.Retention {
	if e.Exchanged == 0 {
		return entry.Retention{}
	}
	all.account(e.Person).exchanged[e.Audience] = entry.Entry{Time: e.Time, Exchanged: e.Exchanged}
	return entry.Retention{
		Topic:   "exchanged/" + e.Person + "/" + e.Audience,
		Replace: true,
		Until:   e.Time.AddDate(0, 1, 4),
	}
}

// ExchangeQuota returns what is left of a person's ID-JAGs for a tool, in words, once that is a fifth or less.
func (v View) ExchangeQuota(person string, tool *policy.Tool, now time.Time) (warning string, spent bool) {
	if tool.Credential.Form != policy.XAA {
		return "", false
	}
	quota := v.policy.IdP.Quota
	used := v.Exchanged(person, tool.Credential.Audience, now)
	if quota == 0 || used*5 < quota*4 {
		return "", false
	}
	warning = fmt.Sprintf("%s has used %d of this month's %d ID-JAGs for %s", person, used, quota, tool.Name)
	return warning, used >= quota
}

// Tokens are what the IdP may take as proof of a person, in exchange for an ID-JAG. The best come first.
type Tokens struct {
	ID      []string
	Refresh []vault.Sealed
}

// TokensOf returns the tokens of a person's logins, without their sessions of the console.
func (v View) TokensOf(person string, now time.Time) (tokens Tokens) {
	for _, l := range v.loginsOf(person, now) {
		if !l.console {
			tokens.ID = append(tokens.ID, l.idToken)
			tokens.Refresh = append(tokens.Refresh, l.refresh)
		}
	}
	return tokens
}
