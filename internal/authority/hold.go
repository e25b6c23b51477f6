package authority

import (
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// maxPending is the most approvals that may be open for an agent and all below it.
const maxPending = 16

// An approval belongs to a request's fingerprint, not to a connection. So it
// outlasts a restart, and a client that retries finds it again.
type approval struct {
	id, fingerprint string
	grant           *held
	entry           *entry.Entry // that held it
	expires         time.Time
	votes           []vote
	escalated       bool
	denied          *ending
}

type vote struct {
	person    string
	groups    []string // that its sign-off showed
	at        time.Time
	presence  bool
	confirmed []string
}

// newVote returns one that the IdP is yet to confirm.
func newVote(person *signoff.Person, at time.Time, presence bool) vote {
	return vote{person: person.Name, groups: person.Groups, at: at, presence: presence}
}

func (ap *approval) topic() string { return "approval/" + ap.id }

// open reports whether the approval can still be given or used.
func (ap *approval) open(now time.Time) bool {
	return ap.denied == nil && now.Before(ap.expires) && ap.grant.stands(now)
}

// counts reports whether a vote counts for a class. That is asked afresh at the
// release, of the policy then in force, so losing a role withdraws one's votes.
func (ap *approval) counts(p *policy.Version, c *policy.Class, v vote) bool {
	return p.Person(v.person, v.groups).HasRole(c.Approval.RolesAfter(v.at.Sub(ap.entry.Time))) &&
		(!c.Approval.ExcludeGrantor || v.person != ap.grant.person) && (!c.RequirePresence || v.presence) &&
		(c.Approval.Confirm == "" || slices.Contains(v.confirmed, c.Approval.Confirm))
}

func (ap *approval) approvers(p *policy.Version, c *policy.Class) (people []string) {
	for _, v := range ap.votes {
		if ap.counts(p, c, v) && !slices.Contains(people, v.person) {
			people = append(people, v.person)
		}
	}
	return people
}

// lacking returns the first of classes whose quorum is not met, or nil.
func (ap *approval) lacking(p *policy.Version, classes []*policy.Class) *policy.Class {
	for _, c := range classes {
		if len(ap.approvers(p, c)) < c.Approval.Quorum {
			return c
		}
	}
	return nil
}

// classes returns those that held the request, as the policy has them now.
func (ap *approval) classes(p *policy.Version) (classes []*policy.Class) {
	for _, name := range ap.entry.Classes {
		if c := p.Matrix.Named(name); c != nil {
			classes = append(classes, c)
		}
	}
	return classes
}

func (s *state) applyApproval(e *entry.Entry) entry.Retention {
	ap, g := s.approvals[e.Fingerprint], s.grants[e.Grant]
	if e.Type == entry.RequestHeld && g != nil {
		kept := *e
		kept.Records = nil // the request is read back from the store when someone looks
		ap = &approval{id: e.Approval, fingerprint: e.Fingerprint, grant: g, entry: &kept, expires: e.Expires}
		s.approvals[ap.fingerprint], g.root().agent.approvals[ap.fingerprint] = ap, ap
	}
	if ap == nil || ap.id != e.Approval {
		return entry.Retention{}
	}
	s.touched = append(s.touched, ap.grant)
	switch e.Type {
	case entry.ApprovalGiven:
		ap.votes, ap.expires = append(ap.votes, vote{e.By, e.Groups, e.Time, e.SignOff.Presence, e.Confirmed}), latest(ap.expires, e.Expires)
	case entry.ApprovalDenied:
		ap.denied = &ending{index: e.Index, by: e.By, reason: e.Detail}
	case entry.ApprovalEscalated:
		ap.escalated = true
	case entry.ApprovalExpired:
		if top := ap.grant.root().agent; ap.abandoned(e.Time) {
			top.abandoned = append(slices.DeleteFunc(top.abandoned, e.Time.After), ap.expires)
		}
		s.closeApproval(ap)
		return entry.Retention{Forget: ap.topic()}
	}
	return entry.Retention{Topic: ap.topic(), Until: ap.grant.Expires}
}

func (s *state) closeApproval(ap *approval) {
	delete(s.approvals, ap.fingerprint)
	delete(ap.grant.root().agent.approvals, ap.fingerprint)
	s.touched = append(s.touched, ap.grant)
}

func (ap *approval) newEntry(typ, detail string) *entry.Entry {
	e := ap.grant.entry(typ, "", detail)
	e.Approval, e.Fingerprint, e.Tool, e.Action, e.Resource = ap.id, ap.fingerprint, ap.entry.Tool, ap.entry.Action, ap.entry.Resource
	return e
}

// approvalsDue returns the escalations and expiries that must be recorded by now.
func (a *Authority) approvalsDue(now time.Time) (due []func(*entry.Batch)) {
	st := a.state
	for _, ap := range st.approvals {
		switch classes := ap.classes(st.policy); {
		case !now.Before(ap.expires) || !ap.grant.stands(now):
			due = append(due, func(b *entry.Batch) { b.Add(ap.newEntry(entry.ApprovalExpired, "")) })
		case ap.denied == nil && !ap.escalated && ap.lacking(st.policy, classes) != nil && slices.ContainsFunc(classes, func(c *policy.Class) bool {
			return len(c.Approval.EscalateTo) > 0 && now.Sub(ap.entry.Time) >= c.Approval.EscalateAfter
		}):
			due = append(due, func(b *entry.Batch) {
				b.Add(ap.newEntry(entry.ApprovalEscalated, ""))
				st.announce = append(st.announce, ap)
			})
		}
	}
	return due
}

// heldRecord is the side record of a held request. The salt lets it be erased.
type heldRecord struct {
	Salt    string          `json:"salt"`
	Request api.HeldRequest `json:"request"`
}

func (as *assessment) describeForApproval(c *caller, reader protocol.Reader) {
	req := as.request
	content, refusal := reader.Content()
	as.held = &api.HeldRequest{Grant: c.grant, Tool: req.Tool.Name, Action: req.Action, Host: req.Host, Method: req.Method, Resource: req.Resource, Also: req.Also, Content: content}
	as.content = content.Hash()
	if as.Denial, as.fingerprint = refusal, as.held.FingerprintWith(as.content); refusal == nil && as.fingerprint == "" {
		as.Denial = problem.New(problem.BadRequest, "the request needs approval, and its query or type cannot be shown").Try("percent-encode what is not UTF-8")
	}
}

// errHeld says that a request is to wait, and then be decided again.
var errHeld = errors.New("the request is held")

// waiting is what a held request remembers between two decisions.
type waiting struct {
	id      string
	expires time.Time
	changed <-chan struct{}
	told    bool
}

// consultApprovers decides a request that the agent may not make alone. It is to
// be held, or denied, or else p's entry now names the approval that it uses up.
func (p *Permit) consultApprovers(b *entry.Batch, as *assessment) (held bool, denial *problem.Problem) {
	st, e, class := p.session.authority.state, p.entry, as.Held[0]
	ap := st.approvals[as.fingerprint]
	if w := p.waiting; w != nil && (ap == nil || ap.id != w.id || !b.Now.Before(ap.expires)) {
		if e.Approval = w.id; b.Now.Before(w.expires) {
			return false, problem.New(problem.ApprovalDenied, "approval %s has released another copy of this request", w.id).
				By(class.Name).Try("do not send it again, unless it should be done twice")
		}
		return false, problem.New(problem.ApprovalTimeout, "nobody approved it in time, and class %q leaves it to people: %s", class.Name, class.HumansDecide).
			By(class.Name).Try("send it again when someone with the role %s is at hand", strings.Join(class.Approval.Roles, " or "))
	}
	if ap != nil && !b.Now.Before(ap.expires) {
		b.Add(ap.newEntry(entry.ApprovalExpired, ""))
		ap = nil
	}
	if ap == nil {
		if denial = p.session.authority.tooManyApprovals(); denial != nil {
			return false, denial
		}
	}
	// Under other classes it is another question, which people must be asked afresh.
	if ap == nil || ap.denied == nil && !slices.EqualFunc(as.Held, ap.entry.Classes, func(c *policy.Class, name string) bool { return c.Name == name }) {
		if ap, denial = st.hold(b, *e, as, ap); denial != nil {
			return false, denial
		}
	}
	e.Approval, e.Fingerprint = ap.id, ap.fingerprint
	switch {
	case ap.denied != nil:
		return false, problem.New(problem.ApprovalDenied, "%s denied it in entry %d%s", ap.denied.by, ap.denied.index, strings.TrimSuffix(": "+ap.denied.reason, ": ")).
			By(class.Name).Try("do not send it again: ask your person what to do")
	// An approval must not be spent on a client that has left.
	case ap.lacking(st.policy, as.Held) == nil && p.ctx.Err() == nil:
		return false, nil
	}
	p.waiting = &waiting{ap.id, ap.expires, p.session.watch(), p.waiting != nil}
	return true, nil
}

// crowded refuses an approval beyond the limit. They are counted for the agent at the
// top, or it could flood people through sub-agents; and those that a sub-agent left
// behind count until they would have timed out, or it could by ending them.
func (s *state) crowded(g *held, now time.Time) *problem.Problem {
	top := g.root().agent
	pending := len(slices.DeleteFunc(slices.Clone(top.abandoned), func(t time.Time) bool { return !now.Before(t) }))
	for _, ap := range top.approvals {
		if ap.open(now) || ap.abandoned(now) {
			pending++
		}
	}
	if pending < maxPending {
		return s.crowdedBy(top.partner)
	}
	return problem.New(problem.RateLimited, "agent %s has %d requests waiting for approval, or approved and not sent again", top.name, pending).
		Try("wait for people to answer those, or for them to time out").After(time.Minute)
}

func (ap *approval) abandoned(now time.Time) bool {
	return ap.grant.depth > 0 && !ap.grant.stands(now) && now.Before(ap.expires)
}

// hold opens an approval, or starts before over. e is the request's entry, as it would have been.
func (s *state) hold(b *entry.Batch, e entry.Entry, as *assessment, before *approval) (*approval, *problem.Problem) {
	if p := s.crowded(s.grants[e.Grant], b.Now); p != nil && before == nil {
		return nil, p
	}
	record, _ := codec.Marshal(heldRecord{rand.Text(), *as.held}) // its fingerprint was made the same way
	timeout := as.Held[0].Approval.Timeout
	for _, c := range as.Held {
		e.Classes, timeout = append(e.Classes, c.Name), min(timeout, c.Approval.Timeout)
	}
	e.Type, e.Approval, e.Fingerprint, e.Expires = entry.RequestHeld, text.Short(codec.Hash(record)), as.fingerprint, b.Now.Add(timeout)
	if before != nil {
		e.Approval = before.id // by which its waiting copies know it
	}
	e.Records = slices.Clip(e.Records)
	e.Held = e.Attach(record)
	b.Add(&e)
	ap := s.approvals[as.fingerprint]
	if ap == nil { // the batch has failed
		return nil, problem.From(errHeld)
	}
	s.announce = append(s.announce, ap)
	return ap, nil
}

// wait returns when a held request should be decided again, or an error if its client has left.
func (p *Permit) wait() error {
	s, w := p.session, p.waiting
	if !w.told {
		if s.channel.Held(w.id); p.onHold != nil {
			p.onHold(w.id)
		}
	}
	timeout := time.NewTimer(w.expires.Sub(s.authority.now()))
	defer timeout.Stop()
	select {
	case <-w.changed:
	case <-timeout.C:
	case <-p.ctx.Done():
	case <-s.authority.draining:
		return problem.New(problem.Unavailable, "the server is stopping").Try("send the same request again when it is back: approval %s is kept", w.id)
	}
	if p.ctx.Err() != nil {
		return problem.New(problem.ApprovalTimeout, "the client gave up before approval %s was given", w.id).Try("the same request, sent again, joins it")
	}
	return nil
}
