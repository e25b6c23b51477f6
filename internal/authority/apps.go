package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/people"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file serves the apps that the IdP speaks for. An app redeems an ID-JAG, and can then read as that person.

// An App is a client that has proved which it is.
type App struct {
	id  string
	idp *policy.IdP
}

// TokenPath is where apps redeem an ID-JAG, below the server's public URL.
const TokenPath = "/oauth/token"

// AuthenticateApp checks a client's secret, or else its assertion.
func (a *Authority) AuthenticateApp(ctx context.Context, id, secret, assertion string) (*App, error) {
	config, err := a.Exposed()
	if err != nil {
		return nil, err
	}
	refused := state.Unauthenticated(errors.New("the client is unknown, or did not prove itself")).
		Try("an owner lists apps under idp in %s", policy.PeopleFile)
	if assertion == "" {
		want, _, _ := a.unseal(config.Apps[id].Secret, policy.AppDestination(id)) // without it nothing matches
		if want == "" || !sameSecret(want, secret) {
			return nil, refused
		}
		return &App{id, config}, nil
	}

	t, err := jwt.Parse(assertion)
	if err != nil || secret != "" || cmp.Or(id, t.Subject) != t.Subject || !isClientAssertion(t, config, a.now()) {
		return nil, refused
	}
	fresh, err := a.Spend(ctx, "assertion "+t.Subject+" "+t.ID, t.Expires.Time().Add(jwt.Skew))
	if err != nil || !fresh {
		return nil, cmp.Or(err, error(refused))
	}
	return &App{t.Subject, config}, nil
}

// isClientAssertion reports whether the app that a token names has signed that token, lately and for this server.
func isClientAssertion(t *jwt.Token, config *policy.IdP, now time.Time) bool {
	if t.ID == "" || t.Verify(config.Apps[t.Subject].Key) != nil {
		return false
	}
	isFor := func(audience string) bool { return t.Check(t.Subject, audience, now) == nil }
	return (isFor(config.PublicURL+TokenPath) || isFor(config.PublicURL)) && t.Expires.Time().Sub(now) <= time.Hour
}

// Redeem takes an ID-JAG for proof of a person, and returns a token with which the app can read what the person can.
// An administrator's policy made the ID-JAG, and not the person, so the token signs nothing.
func (a *Authority) Redeem(ctx context.Context, app *App, idJAG string) (token string, err error) {
	verified, err := a.provider(app.idp).ReadIDJAG(ctx, app.idp, app.id, idJAG)
	if err != nil {
		return "", signalRefused(err)
	}
	token = "behalf-read-" + rand.Text()
	record, _ := codec.Marshal(signoff.SignOff{IDToken: idJAG, IDPKey: verified.Key}) // the key was read from JSON
	login := people.AppLogin{
		IdP:       app.idp,
		Client:    app.id,
		Subject:   verified.Subject,
		Issued:    verified.IssuedAt.Time(),
		TokenHash: codec.Hash([]byte(token)),
		Proof:     record,
	}
	return token, a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
		return errorOf(st.People().LogInApp(b, login))
	})
}
