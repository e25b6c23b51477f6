package authority

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file takes what the IdP sends to the server.

// The state must remember a signal for longer than the signal is taken. Otherwise this does not compile.
const _ = uint64(people.SignalMemory - idp.MaxSignalAge - time.Hour)

// Exposed returns the active version's IdP, if that version lets it and apps call.
func (a *Authority) Exposed() (*policy.IdP, error) {
	if c := a.Policy().IdP; c != nil && c.PublicURL != "" {
		return c, nil
	}
	return nil, problem.New(problem.NotFound, "the policy gives this server no public URL").
		Try("an owner can set public_url under idp in %s", policy.PeopleFile)
}

func signalRefused(err error) *problem.Problem {
	if refusal := loginRefused(err); refusal.Code == problem.Unavailable {
		return refusal
	}
	return problem.New(problem.Unauthenticated, "the token is refused: %v", err).
		Try("compare the IdP's settings with idp in %s", policy.PeopleFile)
}

// Event takes a security event token. An event about a stranger, or that ends nothing, is no error.
func (a *Authority) Event(ctx context.Context, token string) error {
	c, err := a.Exposed()
	if err != nil {
		return err
	}
	s, err := a.provider(c).ReadEvent(ctx, c, token)
	switch {
	case err != nil:
		return signalRefused(err)
	case s.Cause == "":
		a.log.Info("the IdP sent an event that ends nothing, such as its test event")
		return nil
	}
	if err := a.signal(ctx, s); !problem.Is(err, problem.NotFound) {
		return err
	}
	return nil
}

// UniversalLogout takes that call. It reads the subject only once the token has been checked.
func (a *Authority) UniversalLogout(ctx context.Context, token string, subject func() *idp.SubjectID) error {
	c, err := a.Exposed()
	if err != nil {
		return err
	}
	s, err := a.provider(c).ReadLogout(ctx, c, token)
	if err != nil {
		return signalRefused(err)
	}
	if !s.Name(subject(), c.Issuer) {
		return problem.New(problem.BadRequest, "the body names no account").
			Try("send sub_id, in the format email or iss_sub")
	}
	return a.signal(ctx, s)
}

// signal revokes the grants of an account's person, and ends their logins.
func (a *Authority) signal(ctx context.Context, s *idp.Signal) error {
	record, _ := codec.Marshal(signoff.SignOff{IDToken: s.Token, IDPKey: s.Key}) // the key was read from JSON
	signal := people.Signal{
		Hash:    codec.Hash([]byte(s.ID)),
		Subject: s.Subject,
		Email:   s.Email,
		Cause:   s.Cause,
		Proof:   record,
	}
	err := a.update(context.WithoutCancel(ctx), nil, func(st *state.State, b *entry.Batch) error {
		return st.People().EndSessions(b, signal)
	})
	if errors.Is(err, people.ErrSignalReused) {
		return signalRefused(err)
	}
	return err
}

// Subscribe has the IdP send its signals here.
func (a *Authority) Subscribe(ctx context.Context, s *Signed[api.Subscription]) (*api.Result, error) {
	active := s.signer.Under
	config := active.IdP
	switch {
	case !active.IsOwner(s.Person()):
		return nil, problem.New(problem.Forbidden, "only an owner may subscribe, and %s is not one", s.Person().Name).
			Try("ask %s", active.OwnerNames())
	case config == nil || config.PublicURL == "" || config.Service == nil:
		return nil, problem.New(problem.BadRequest, "subscribing needs public_url and service under idp").
			Try("add them to %s, and sign it", policy.PeopleFile)
	}
	client, err := a.client(config, config.Service)
	if err != nil {
		return nil, err
	}
	receiver := config.PublicURL + idp.SignalsPath
	audiences, tested, err := a.provider(config).Subscribe(ctx, client, receiver)
	if err != nil {
		return nil, problem.New(problem.UpstreamFailed, "Okta did not make the stream: %v", err).
			Try("the service app needs the scope ssf.manage, and can have one stream")
	}
	result, err := enact(ctx, a, s, state.SubscribedAt(config.Issuer, receiver))
	if err != nil {
		return nil, err
	}

	isAccepted := func(audience string) bool { return slices.Contains(idp.Audiences(config), audience) }
	if len(audiences) > 0 && !slices.ContainsFunc(audiences, isAccepted) {
		const warning = "its events will be refused until signals_audience under idp is %q"
		result.Warnings = append(result.Warnings, fmt.Sprintf(warning, text.Clip(audiences[0], 300)))
	}
	if !tested {
		result.Warnings = append(result.Warnings, "Okta did not send a test event")
	}
	return result, nil
}
