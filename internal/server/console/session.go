package console

import (
	"net/http"
	"path"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/text"
)

const (
	sessionCookie = "session"
	// attemptCookie has a secret that ties the two halves of a signing to one browser.
	attemptCookie = "attempt"
)

// cookieName names the server, since cookies do not tell the ports of localhost apart.
func (c *console) cookieName(kind string) string {
	return map[string]string{"https": "__Host-"}[c.Origin.Scheme] + "behalf-" + text.Short(c.Authority.Identity().Identifier().String()) + "-" + kind
}

func (c *console) cookie(v *visit, kind string) string {
	if cookie, err := v.Cookie(c.cookieName(kind)); err == nil {
		return cookie.Value
	}
	return ""
}

func (c *console) setCookie(v *visit, kind, value string, life time.Duration) {
	secure := c.Origin.Scheme == "https"
	// It is Lax so that a link to an approval, in a message, opens it.
	http.SetCookie(v.w, &http.Cookie{Name: c.cookieName(kind), Value: value, MaxAge: int(life.Seconds()), //nolint:gosec // only localhost has no TLS
		Path: map[bool]string{true: "/", false: Path}[secure], Secure: secure, HttpOnly: true, SameSite: http.SameSiteLaxMode})
}

// A step tells the page's script what to do next.
type step struct {
	// Go is a page of the console, or the IdP's.
	Go        string `json:"go,omitzero"`
	Statement string `json:"statement,omitzero"`
	Made      string `json:"made,omitzero"` // a new passkey
	// Passkey has WebAuthn's options.
	Passkey any `json:"passkey,omitzero"`
}

// landing is where a link, and the IdP, send a browser. Its script does the rest, so that no GET changes anything.
func (c *console) landing(w http.ResponseWriter, r *http.Request) {
	v := c.visit(w, r)
	v.who = nil
	c.render(v, http.StatusOK, "landing", "One moment", path.Base(r.URL.Path))
}

func (c *console) enter(v *visit) (any, error) {
	return step{Go: Path}, c.takeUp(v, v.PostFormValue("secret"))
}

func (c *console) takeUp(v *visit, secret string) error {
	token, err := c.Authority.RedeemSignIn(v.Context(), secret)
	if err == nil {
		c.setCookie(v, sessionCookie, token, authority.SessionLife)
	}
	return err
}

func (c *console) leave(v *visit) (any, error) {
	if v.who != nil {
		if err := c.Authority.SignOut(v.Context(), v.who); err != nil {
			return nil, err
		}
	}
	c.setCookie(v, sessionCookie, "", -time.Second)
	return step{Go: Path}, nil
}
