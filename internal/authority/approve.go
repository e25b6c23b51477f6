package authority

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// listedBody is how much of a body a list of approvals shows.
const listedBody = 1024

// pending reports whether the approval still waits for someone.
func (ap *approval) pending(p *policy.Version, now time.Time) bool {
	return ap.open(now) && ap.lacking(p, ap.classes(p)) != nil
}

// helps reports whether a vote would bring some class nearer to its quorum.
func (ap *approval) helps(p *policy.Version, v vote) bool {
	return slices.ContainsFunc(ap.classes(p), func(c *policy.Class) bool {
		return ap.counts(p, c, v) && !slices.Contains(ap.approvers(p, c), v.person)
	})
}

// concerns reports whether a person may deny the request: those who may approve
// it, its own person, and owners.
func (ap *approval) concerns(p *policy.Version, person *signoff.Person, now time.Time) bool {
	return p.IsOwner(person) || person.Name == ap.grant.person || slices.ContainsFunc(ap.classes(p), func(c *policy.Class) bool {
		return person.HasRole(c.Approval.RolesAfter(now.Sub(ap.entry.Time)))
	})
}

// pendingFor returns the approvals that a person may see, oldest first.
func (s *state) pendingFor(r *Reader, now time.Time) []*approval {
	return slices.DeleteFunc(s.openFor(r, now), func(ap *approval) bool { return !ap.pending(s.policy, now) })
}

// openFor also has those that are approved and not yet used, which can still be denied.
func (s *state) openFor(r *Reader, now time.Time) (found []*approval) {
	// A watcher may have been logged out, or dropped from the policy, since they signed.
	person, refusal := r.signer(s, now)
	for _, ap := range s.approvals {
		if refusal == nil && ap.open(now) && (ap.concerns(s.policy, person, now) || person.HasRole(s.policy.Matrix.Auditors)) {
			found = append(found, ap)
		}
	}
	slices.SortFunc(found, func(a, b *approval) int { return cmp.Compare(a.entry.Index, b.entry.Index) })
	return found
}

// describe leaves out the request's content, which is in the store.
func (ap *approval) describe(p *policy.Version, now time.Time) api.Approval {
	e := ap.entry
	d := api.Approval{ID: ap.id, Entry: e.Index, Held: e.Time, Expires: ap.expires, Fingerprint: ap.fingerprint, Risk: e.Risk, Touched: e.Touched.Names(),
		Request: api.HeldRequest{Grant: e.Grant, Tool: e.Tool, Action: e.Action, Host: e.Host, Method: e.Method, Resource: e.Resource}}
	for link := range ap.grant.chain {
		d.Chain, d.Findings = slices.Insert(d.Chain, 0, link.summary()), append(d.Findings, link.agent.describeFindings()...)
	}
	for _, c := range ap.classes(p) {
		d.Needs = append(d.Needs, api.Need{Class: c.Name, HumansDecide: c.HumansDecide, Roles: c.Approval.RolesAfter(now.Sub(e.Time)),
			Quorum: c.Approval.Quorum, NotGrantor: c.Approval.ExcludeGrantor, Confirm: c.Approval.Confirm, ApprovedBy: ap.approvers(p, c)})
	}
	return d
}

func (ap *approval) describeTo(r *Reader, p *policy.Version, now time.Time) api.Approval {
	d, v := ap.describe(p, now), newVote(r.person, now, true)
	v.confirmed = ap.wanted(p, v)
	d.Yours, d.MayDeny = ap.helps(p, v), ap.concerns(p, r.person, now)
	return d
}

// Waiting is the list of Approvals without any request's content.
func (a *Authority) Waiting(r *Reader) (described []api.Approval) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	now := a.now()
	for _, ap := range a.state.pendingFor(r, now) {
		if ap.entry.Index < a.ledger.Size() {
			described = append(described, ap.describeTo(r, a.state.policy, now))
		}
	}
	return described
}

func noApproval(id string) *problem.Problem {
	return problem.New(problem.NotFound, "no request waits for you under %q: it may have been answered, or have timed out", text.Clip(id, 64)).
		Try("behalf approval list shows those that do")
}

// Approvals describes the requests that wait and that r may see: all of them with
// the start of their bodies, or the one with an ID in full.
func (a *Authority) Approvals(ctx context.Context, r *Reader, id string) ([]api.Approval, error) {
	described, records := []api.Approval{}, map[int64]string{}
	a.mu.RLock()
	now, p := a.now(), a.state.policy
	for _, ap := range a.state.openFor(r, now) {
		if (id == "" && ap.pending(p, now) || id == ap.id) && ap.entry.Index < a.ledger.Size() {
			described, records[ap.entry.Index] = append(described, ap.describeTo(r, p, now)), ap.entry.Held
		}
	}
	a.mu.RUnlock()
	if id != "" && len(described) == 0 {
		return nil, noApproval(id)
	}
	for i := range described {
		d := &described[i]
		if err := a.store.Committed().EachRecord(ctx, d.Entry, d.Entry+1, func(r entry.Record) error {
			var record heldRecord
			if r.Hash != records[d.Entry] {
				return nil
			}
			err := codec.Unmarshal(r.Data, &record)
			if d.Request = record.Request; id == "" && len(d.Request.Body) > listedBody {
				d.Request.Body, d.Clipped = slices.Clone(d.Request.Body[:listedBody]), true
			}
			return err
		}); err != nil {
			return nil, err
		}
	}
	return described, nil
}

// ApprovalsMark returns a value that changes when the list that r sees does.
func (a *Authority) ApprovalsMark(r *Reader) (mark string) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	for _, ap := range a.state.pendingFor(r, a.now()) {
		mark += fmt.Sprintln(ap.id, len(ap.votes), ap.escalated, ap.entry.Index < a.ledger.Size(), a.state.policy.Number)
	}
	return mark
}

// Answer records a person's approval or denial of a held request. Approving does
// not forward it: the request is decided again, and must pass everything else.
func (a *Authority) Answer(ctx context.Context, s *Signed[api.Answer]) (*api.Result, error) {
	confirmed, unconfirmed := a.confirm(ctx, s)
	return enact(ctx, a, s, answerWith(confirmed, unconfirmed))
}

func answerWith(confirmed confirmation, unconfirmed *problem.Problem) change[api.Answer] {
	return func(s *state, b *entry.Batch, person *signoff.Person, signed *Signed[api.Answer]) (*api.Result, *problem.Problem) {
		p, answer, v := s.policy, signed.body, newVote(person, b.Now, signed.signOff.Presence)
		v.confirmed = confirmed.ways
		ap := s.approvals[answer.Fingerprint]
		switch {
		case ap == nil || ap.id != answer.Approval || !ap.open(b.Now) || !ap.concerns(p, person, b.Now):
			return nil, noApproval(answer.Approval)
		case !plainReason(answer.Reason):
			return nil, badReason()
		case unconfirmed != nil:
			return nil, unconfirmed
		case answer.Approve && !ap.helps(p, v):
			return nil, problem.New(problem.Forbidden, "an approval by %s would not count: %s", person.Name, ap.whyNot(p, v)).
				Try("behalf approval list says who is needed")
		}
		e := ap.newEntry(entry.ApprovalDenied, answer.Reason)
		if e.By, e.SignOff, e.Groups, e.Confirmed = person.Name, signed.signOff, v.groups, v.confirmed; confirmed.token != "" {
			e.Evidence = e.Attach([]byte(confirmed.token))
		}
		result := new(api.Result)
		if answer.Approve {
			// A client that has given up gets as long again to come back.
			after := *ap
			after.votes = append(slices.Clip(ap.votes), v)
			if e.Type, result.Released = entry.ApprovalGiven, after.lacking(p, ap.classes(p)) == nil; result.Released {
				e.Expires = b.Now.Add(ap.entry.Expires.Sub(ap.entry.Time))
			}
		}
		b.Add(e)
		result.Entry = e.Index
		return result, nil
	}
}

func (ap *approval) whyNot(p *policy.Version, v vote) string {
	for _, c := range ap.classes(p) {
		switch {
		case slices.Contains(ap.approvers(p, c), v.person):
			return "they have approved it already"
		case c.Approval.ExcludeGrantor && v.person == ap.grant.person:
			return "they signed its grant, and class " + c.Name + " needs someone else"
		case c.RequirePresence && !v.presence:
			return "class " + c.Name + " needs a touch of a security key, a passkey or a login"
		}
	}
	return "they have none of the roles"
}

// A Notification says that a request waits for people, and where to tell them.
type Notification struct {
	Approval  api.Approval
	Escalated bool
	// URL and Key have no name if the policy has no webhook, or Fault is set.
	URL, Key vault.Sealed
	Fault    *problem.Problem
}

func (s *state) notification(ap *approval, now time.Time) Notification {
	n := Notification{Approval: ap.describe(s.policy, now), Escalated: ap.escalated}
	if n.Key, n.Fault = s.secretFor(s.policy.Matrix.Webhook.Key, policy.WebhookKey); n.Fault == nil {
		n.URL, n.Fault = s.secretFor(s.policy.Matrix.Webhook.URL, policy.WebhookURL)
	}
	return n
}
