package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file takes what the IdP, and the apps that it speaks for, send to the server.

// signalMemory outlasts the time for which a signal is taken.
const signalMemory = idp.MaxSignalAge + 2*time.Hour

// Exposed returns the active version's IdP, if that version lets it and apps call.
func (a *Authority) Exposed() (*policy.IdP, error) {
	if c := a.Policy().IdP; c != nil && c.PublicURL != "" {
		return c, nil
	}
	return nil, problem.New(problem.NotFound, "the policy gives this server no public URL").Try("an owner can set public_url under idp in %s", policy.PeopleFile)
}

func signalRefused(err error) *problem.Problem {
	if refusal := loginRefused(err); refusal.Code == problem.Unavailable {
		return refusal
	}
	return problem.New(problem.Unauthenticated, "the token is refused: %v", err).Try("compare the IdP's settings with idp in %s", policy.PeopleFile)
}

// Event takes a security event token. One about a stranger, or that ends nothing, is no error.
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
		return problem.New(problem.BadRequest, "the body names no account").Try("send sub_id, in the format email or iss_sub")
	}
	return a.signal(ctx, s)
}

// named returns the people whom a subject or an address could mean.
func (s *state) named(subject, email string) (names []string) {
	if listed := s.policy.Listed(subject, email); listed != nil {
		names = append(names, listed.Name)
	}
	for name := range s.accounts {
		if ac := s.known(name); subject != "" && ac.subject == subject || email != "" && strings.EqualFold(ac.email, email) {
			names = append(names, name)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

// signal revokes the grants of an account's person, and ends their logins.
func (a *Authority) signal(ctx context.Context, s *idp.Signal) error {
	id := codec.Hash([]byte(s.ID))
	proof, _ := codec.Marshal(signoff.SignOff{IDToken: s.Token, IDPKey: s.Key}) // the key was read from JSON
	return a.ledger.Append(context.WithoutCancel(ctx), func(b *entry.Batch) error {
		names := a.state.named(s.Subject, s.Email)
		switch before := a.state.signals[id]; {
		case before != nil && !slices.Contains(names, before.Person):
			return signalRefused(errors.New("it has been used for someone else"))
		case before != nil: // it must not end what they have granted since
			return nil
		case len(names) == 0:
			return problem.New(problem.NotFound, "the account is nobody's here").Try("there is nothing to end")
		}
		for _, name := range names {
			e := &entry.Entry{Type: entry.PersonRevoked, Person: name, Rule: s.Cause, Detail: "the IdP ended the sessions of " + name + " (" + s.Cause + ")"}
			e.Evidence = e.Attach(proof)
			b.Add(e)
			b.Add(&entry.Entry{Type: entry.PersonLoggedOut, Person: name, Rule: s.Cause, Signal: id})
		}
		return nil
	})
}

// Subscribe has the IdP send its signals here.
func (a *Authority) Subscribe(ctx context.Context, s *Signed[api.Subscription]) (*api.Result, error) {
	c := s.under.IdP
	switch {
	case !s.under.IsOwner(s.person):
		return nil, problem.New(problem.Forbidden, "only an owner may subscribe, and %s is not one", s.person.Name).Try("ask %s", s.under.OwnerNames())
	case c == nil || c.PublicURL == "" || c.Service == nil:
		return nil, problem.New(problem.BadRequest, "subscribing needs public_url and service under idp").Try("add them to %s, and sign it", policy.PeopleFile)
	}
	client, err := a.client(c, c.Service)
	if err != nil {
		return nil, err
	}
	audiences, tested, err := a.provider(c).Subscribe(ctx, client, c.PublicURL+idp.SignalsPath)
	if err != nil {
		return nil, problem.New(problem.UpstreamFailed, "Okta did not make the stream: %v", err).Try("the service app needs the scope ssf.manage, and can have one stream")
	}
	return act(ctx, a, s, func(b *entry.Batch, person *signoff.Person) (*api.Result, *problem.Problem) {
		e := &entry.Entry{Type: entry.IdPSubscribed, Person: person.Name, Issuer: c.Issuer, Destinations: []string{c.PublicURL + idp.SignalsPath}, SignOff: s.signOff}
		b.Add(e)
		result := &api.Result{Entry: e.Index, Destinations: e.Destinations}
		if len(audiences) > 0 && !slices.ContainsFunc(audiences, func(aud string) bool { return slices.Contains(idp.Audiences(c), aud) }) {
			result.Warnings = []string{fmt.Sprintf("its events will be refused until signals_audience under idp is %q", text.Clip(audiences[0], 300))}
		}
		if !tested {
			result.Warnings = append(result.Warnings, "Okta did not send a test event")
		}
		return result, nil
	})
}

// An App is a client that has proved which it is.
type App struct {
	id  string
	idp *policy.IdP
}

// TokenPath is where apps redeem an ID-JAG, below the server's public URL.
const TokenPath = "/oauth/token"

// AuthenticateApp checks a client's secret, or else its assertion.
func (a *Authority) AuthenticateApp(ctx context.Context, id, secret, assertion string) (*App, error) {
	c, err := a.Exposed()
	if err != nil {
		return nil, err
	}
	refused := unauthenticated(errors.New("the client is unknown, or did not prove itself")).Try("an owner lists apps under idp in %s", policy.PeopleFile)
	if assertion == "" {
		want, _, _ := a.unseal(c.Apps[id].Secret, policy.AppDestination(id)) // without it nothing matches
		if want == "" || !vault.Equal(codec.Hash([]byte(want)), codec.Hash([]byte(secret))) {
			return nil, refused
		}
		return &App{id, c}, nil
	}
	t, err := jwt.Parse(assertion)
	if err != nil || secret != "" || cmp.Or(id, t.Subject) != t.Subject || t.ID == "" || t.Verify(c.Apps[t.Subject].Key) != nil ||
		t.Check(t.Subject, c.PublicURL+TokenPath, a.now()) != nil && t.Check(t.Subject, c.PublicURL, a.now()) != nil || t.Expires.Time().Sub(a.now()) > time.Hour {
		return nil, refused
	}
	if fresh, err := a.store.Spend(ctx, codec.Hash([]byte("assertion "+t.Subject+" "+t.ID)), t.Expires.Time().Add(jwt.Skew)); err != nil || !fresh {
		return nil, cmp.Or(err, error(refused))
	}
	return &App{t.Subject, c}, nil
}

// Redeem takes an ID-JAG for proof of a person, and returns a token with which the app can read
// what they can. An administrator's policy made it, and not they, so it signs nothing.
func (a *Authority) Redeem(ctx context.Context, app *App, idJAG string) (token string, err error) {
	g, err := a.provider(app.idp).ReadIDJAG(ctx, app.idp, app.id, idJAG)
	if err != nil {
		return "", signalRefused(err)
	}
	token = "behalf-read-" + rand.Text()
	proof, _ := codec.Marshal(signoff.SignOff{IDToken: idJAG, IDPKey: g.Key}) // the key was read from JSON
	return token, a.ledger.Append(ctx, func(b *entry.Batch) error {
		st := a.state
		names := st.named(g.Subject, "")
		if st.policy.IdP != app.idp || len(names) != 1 || st.subjectOf(names[0]) != g.Subject || st.personOf(signatory{names[0], true}) == nil {
			return problem.New(problem.Forbidden, "the account is nobody's here").Try("its person can use behalf login once, or an owner can list its subject")
		}
		if p := cmp.Or(st.objection(st.personOf(signatory{names[0], true}), g.Subject, g.IssuedAt.Time()), st.roomForLogin(names[0], b.Now)); p != nil {
			return p
		}
		e := &entry.Entry{Type: entry.PersonLoggedIn, Person: names[0], Issuer: app.idp.Issuer, Subject: g.Subject, Client: app.id, Login: codec.Hash([]byte(token)), Expires: b.Now.Add(policy.MaxLease)}
		e.Evidence = e.Attach(proof)
		b.Add(e)
		return nil
	})
}

// Bearer returns the reader for whom Redeem issued a token.
func (a *Authority) Bearer(token string) (*Reader, error) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	r := &Reader{login: codec.Hash([]byte(token)), under: a.state.policy}
	// A login's key is public, and must not pass for a token.
	if r.person = a.state.loggedIn(r.login, a.now()); r.person == nil || a.state.logins[r.login].idToken != "" || a.state.logins[r.login].console {
		return nil, unauthenticated(errors.New("the token is unknown, or has ended")).Try("redeem a new ID-JAG")
	}
	return r, nil
}
