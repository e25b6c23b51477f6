package authority

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/assess"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file shows held requests to people, and takes their answers.

const (
	// listedBody is how much of a body a list of approvals shows.
	listedBody = 1024
	// confirmTimeout is how long an approver has to answer on their device.
	confirmTimeout = 2 * time.Minute
)

// listApprovals is [state.State.ListApprovals], without the approvals whose entries are not durable yet.
func (a *Authority) listApprovals(r *Reader, id string) (listed []state.Listed) {
	a.view(func(st *state.State) { listed = st.ListApprovals(&r.signer, id, a.now()) })
	durable := a.ledger.Size()
	return slices.DeleteFunc(listed, func(ap state.Listed) bool { return ap.Entry >= durable })
}

// Waiting is the list of Approvals without any request's content.
func (a *Authority) Waiting(r *Reader) (described []api.Approval) {
	for _, ap := range a.listApprovals(r, "") {
		described = append(described, ap.Approval)
	}
	return described
}

// ApprovalsMark returns a value that changes when the list that a reader sees does.
func (a *Authority) ApprovalsMark(r *Reader) (mark string) {
	durable := a.ledger.Size()
	a.view(func(st *state.State) { mark = st.MarkApprovals(&r.signer, durable, a.now()) })
	return mark
}

// Approvals describes the held requests that a reader may see: all that wait, with the start of their bodies,
// or else the request with an ID in full.
func (a *Authority) Approvals(ctx context.Context, r *Reader, id string) ([]api.Approval, error) {
	listed := a.listApprovals(r, id)
	if id != "" && len(listed) == 0 {
		return nil, state.NoApproval(id)
	}
	described := []api.Approval{}
	for _, ap := range listed {
		if err := a.readHeldRequest(ctx, &ap); err != nil {
			return nil, err
		}
		if body := ap.Request.Body; id == "" && len(body) > listedBody {
			ap.Request.Body, ap.Clipped = slices.Clone(body[:listedBody]), true
		}
		described = append(described, ap.Approval)
	}
	return described, nil
}

// readHeldRequest gives an approval the whole request, from the log's side record.
func (a *Authority) readHeldRequest(ctx context.Context, ap *state.Listed) error {
	return a.store.Committed().EachRecord(ctx, ap.Entry, ap.Entry+1, func(r entry.Record) error {
		if r.Hash != ap.Record {
			return nil
		}
		var record assess.HeldRecord
		err := codec.Unmarshal(r.Data, &record)
		ap.Request = record.Request
		return err
	})
}

// Answer records a person's approval or denial of a held request.
// Approving does not forward the request: it is decided again, and must pass everything else.
func (a *Authority) Answer(ctx context.Context, s *Signed[api.Answer]) (*api.Result, error) {
	confirmed, unconfirmed := a.confirm(ctx, s)
	return enact(ctx, a, s, state.AnswerWith(confirmed, unconfirmed))
}

// confirm has the IdP ask the approver on their device, in each way that the answer needs.
func (a *Authority) confirm(ctx context.Context, s *Signed[api.Answer]) (got state.Confirmation, _ *problem.Problem) {
	who := &s.signer
	name := s.Person().Name
	var config *policy.IdP
	var subject, email string
	a.view(func(st *state.State) {
		got.Ways = st.ConfirmationsFor(who, s.body, a.now())
		config = st.Policy().IdP
		subject, email = st.People().SubjectOf(name), cmp.Or(st.People().EmailOf(name), who.Person.Email)
	})
	if who.Account != nil {
		subject, email = who.Account.Subject, who.Account.Email
	}

	ctx, cancel := context.WithTimeout(ctx, confirmTimeout)
	defer cancel()
	for _, way := range got.Ways {
		if subject == "" {
			return got, problem.New(problem.Forbidden,
				"the approval needs a %s, and the IdP's account of %s is not known", way, name).
				Try("use behalf login once")
		}
		var err error
		if way == policy.Push {
			err = a.confirmByPush(ctx, config, subject)
		} else {
			got.Token, err = a.confirmByCIBA(ctx, config, subject, email, s.body.Approval)
		}
		if err != nil {
			return got, problem.New(problem.Forbidden, "the approval needs a %s, which failed: %v", way, err).
				Try("approve it again, and accept on your device")
		}
	}
	return got, nil
}

func (a *Authority) confirmByPush(ctx context.Context, config *policy.IdP, subject string) error {
	client, err := a.client(config, config.Service)
	if err != nil {
		return err
	}
	return a.provider(config).Push(ctx, client, subject)
}

func (a *Authority) confirmByCIBA(
	ctx context.Context, config *policy.IdP, subject, email, approval string,
) (token string, err error) {
	client, err := a.client(config, config.CIBA)
	if err != nil {
		return "", err
	}
	return a.provider(config).CIBA(ctx, client, subject, cmp.Or(email, subject), "behalf-"+approval)
}

// A Notification says that a request waits for people, and where to tell them.
type Notification struct {
	Approval  api.Approval
	Escalated bool
	// URL and Key have no name if the policy has no webhook, or Fault is set.
	URL, Key vault.Sealed
	Fault    *problem.Problem
}

func (a *Authority) notification(st *state.State, ap *state.Approval) Notification {
	n := Notification{Approval: ap.Describe(st.Policy(), a.now()), Escalated: ap.IsEscalated()}
	webhook := st.Policy().Matrix.Webhook
	fetched := a.secrets.fetched()
	n.Key, n.Fault = st.Secrets().For(webhook.Key, policy.WebhookKey, fetched)
	if n.Fault == nil {
		n.URL, n.Fault = st.Secrets().For(webhook.URL, policy.WebhookURL, fetched)
	}
	return n
}
