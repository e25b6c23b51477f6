package idp

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Where the IdP reaches the server, below its public URL.
const (
	SignalsPath = "/v1/idp/signals"
	LogoutPath  = "/v1/idp/logout"
)

// MaxSignalAge is for how long an event is taken, and so remembered: it has no expiry of its own.
const MaxSignalAge = 7 * 24 * time.Hour

const (
	caep             = "https://schemas.openid.net/secevent/caep/event-type/"
	risc             = "https://schemas.openid.net/secevent/risc/event-type/"
	sessionRevoked   = caep + "session-revoked"
	credentialChange = caep + "credential-change"
)

// A Signal says that an account's sessions are over.
type Signal struct {
	// ID is the same for a repeated delivery.
	ID string
	// Cause is empty for an event that ends nothing.
	Cause          string
	Subject, Email string
	// Token is what the IdP signed, with Key.
	Token string
	Key   *jwt.Key
}

// A SubjectID names an account, as in RFC 9493.
type SubjectID struct {
	Format  string     `json:"format"`
	Issuer  string     `json:"iss"`
	Subject string     `json:"sub"`
	Email   string     `json:"email"`
	User    *SubjectID `json:"user"` // of a complex one
}

// Name puts the account that id names into s, and reports whether it names one of the issuer's.
func (s *Signal) Name(id *SubjectID, issuer string) bool {
	if id != nil && id.User != nil {
		id = id.User
	}
	switch {
	case id == nil:
	case id.Format == "iss_sub" && id.Issuer == issuer:
		s.Subject = id.Subject
	case id.Format == "email":
		s.Email = id.Email
	}
	return s.Subject != "" || s.Email != ""
}

// signal verifies a token of the given type. It can only take authority away, so while the
// IdP's keys cannot be fetched, the last ones will do.
func (p *Provider) signal(ctx context.Context, raw, typ string) (*jwt.Token, *Signal, error) {
	t, key, err := p.Verify(ctx, raw)
	if _, down := errors.AsType[Unreachable](err); down {
		if k := p.known.Load(); k != nil && t.Verify(k.key(t.KeyID)) == nil {
			key, err = k.key(t.KeyID), nil
		}
	}
	switch {
	case err != nil:
		return nil, nil, err
	case t.Type != typ || t.ID == "" || t.IssuedAt == nil || t.Issuer != p.issuer:
		return nil, nil, errors.New("it is not a " + typ + " of the policy's IdP, with jti and iat")
	}
	return t, &Signal{ID: t.ID, Token: raw, Key: key}, nil
}

// Audiences returns those of which an event must name one.
func Audiences(c *policy.IdP) []string {
	if c.SignalsAudience != "" {
		return []string{c.SignalsAudience}
	}
	return []string{c.PublicURL, c.PublicURL + SignalsPath}
}

// ReadEvent reads a security event token of Shared Signals.
func (p *Provider) ReadEvent(ctx context.Context, c *policy.IdP, raw string) (*Signal, error) {
	t, s, err := p.signal(ctx, raw, "secevent+jwt")
	if err != nil {
		return nil, err
	}
	// Okta names the account within the event, and the specifications beside it.
	var claims struct {
		Subject *SubjectID `json:"sub_id"`
		Events  map[string]struct {
			Subject *SubjectID `json:"subject"`
		} `json:"events"`
	}
	switch err := t.Decode(&claims); {
	case err != nil:
		return nil, err
	case !slices.ContainsFunc(Audiences(c), t.Audience.Contains):
		return nil, errors.New("its audience is not this server")
	case p.now().Sub(t.IssuedAt.Time()) > MaxSignalAge || t.IssuedAt.Time().After(p.now().Add(time.Hour)):
		return nil, errors.New("it is over a week old, or from the future")
	}
	for _, kind := range []string{sessionRevoked, credentialChange, risc + "account-disabled", risc + "account-purged", risc + "credential-compromise"} {
		if event, ok := claims.Events[kind]; ok {
			if s.Cause = path.Base(kind); !s.Name(cmp.Or(claims.Subject, event.Subject), p.issuer) {
				return nil, errors.New("it names no account, by iss_sub or by email")
			}
			break
		}
	}
	return s, nil
}

// ReadLogout reads the token of a call of Universal Logout. The account is in that call's body.
func (p *Provider) ReadLogout(ctx context.Context, c *policy.IdP, raw string) (*Signal, error) {
	t, s, err := p.signal(ctx, raw, "global-token-revocation+jwt")
	if err == nil {
		err = t.Check(p.issuer, c.PublicURL+LogoutPath, p.now())
	}
	if err == nil && t.Subject != c.ClientID {
		err = errors.New("its subject is not the policy's client_id")
	}
	if err != nil {
		return nil, err
	}
	s.Cause = "universal-logout"
	return s, nil
}
