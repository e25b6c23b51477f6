// Package console is the server's web pages.
//
// A session only reads, through the same functions as the command line. Each change is a
// sign-off that the person gives there and then, with a passkey or a fresh login. The package keeps
// nothing between two requests, so any node can answer any of them.
package console

import (
	"context"
	"embed"
	"errors"
	"html/template"
	"log/slog"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Path is where the console is, below its origin.
const Path = "/console/"

const maxForm = 256 << 10

//go:embed pages static
var files embed.FS

// Config is what a console works with.
type Config struct {
	Authority *authority.Authority
	// Engines check a draft before it is offered for signing.
	Engines policy.Engines
	// Origin is the one at which browsers reach it. Its host is the site of its passkeys.
	Origin *url.URL
	// Home has the draft that is offered for signing.
	Home home.Home
	Now  func() time.Time
	Log  *slog.Logger
}

type console struct {
	Config
	pages map[string]*template.Template
}

// ParseOrigin reads the URL of a console.
func ParseOrigin(s string) (*url.URL, error) {
	u, err := url.Parse(strings.ToLower(strings.TrimSuffix(strings.TrimSuffix(s, "/"), strings.TrimSuffix(Path, "/"))))
	if err != nil || u.String() != u.Scheme+"://"+u.Host || !signoff.IsSite(u.Hostname()) || u.Scheme != "https" && (u.Scheme != "http" || u.Hostname() != "localhost") {
		return nil, errors.New("a console's URL is https://NAME or http://localhost, with a port if need be: passkeys work nowhere else")
	}
	u.Host = strings.TrimSuffix(u.Host, map[string]string{"https": ":443", "http": ":80"}[u.Scheme])
	return u, nil
}

// New returns the handler of all that is below Path.
func New(config Config) http.Handler {
	c, mux := &console{Config: config, pages: parsePages()}, http.NewServeMux()
	for pattern, show := range map[string]func(*visit) error{
		"{$}": c.overview, "approvals": c.approvals, "approvals/{id}": c.approval, "agents": c.agents, "agents/{name}": c.agent,
		"policy": c.policy, "policy/change": c.change, "policy/replay": c.replay, "log": c.log, "log/{index}": c.entry, "keys": c.keys,
		"": func(*visit) error {
			return problem.New(problem.NotFound, "there is no such page").Try("check the address")
		},
	} {
		mux.Handle("GET "+Path+pattern, c.page(show))
	}
	mux.HandleFunc("GET "+Path+"enter", c.landing)
	mux.HandleFunc("GET "+Path+"callback", c.landing)
	for pattern, do := range map[string]func(*visit) (any, error){
		"enter": c.enter, "leave": c.leave, "begin": c.begin, "finish": c.finish, "keys/begin": c.beginPasskey, "keys/finish": c.finishPasskey,
	} {
		mux.Handle("POST "+Path+pattern, c.call(do))
	}
	mux.HandleFunc("GET "+Path+"static/{file}", func(w http.ResponseWriter, r *http.Request) {
		// Windows takes these from its registry, where they are often wrong.
		w.Header().Set("Content-Type", map[string]string{".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml"}[path.Ext(r.URL.Path)])
		http.ServeFileFS(w, r, files, path.Join("static", path.Base(r.PathValue("file"))))
	})
	return c.guard(mux)
}

func (c *console) guard(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for name, value := range map[string]string{
			"Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
				"form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
			"X-Frame-Options": "DENY", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin", "Cache-Control": "no-store",
			"Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Resource-Policy": "same-origin",
		} {
			w.Header().Set(name, value)
		}
		switch reads := r.Method == http.MethodGet || r.Method == http.MethodHead; {
		// A browser sends Origin with every POST. SameSite would not do, since it takes each port of localhost for one site.
		case !reads && (r.Header.Get("Origin") != c.Origin.String() || !strings.EqualFold(r.Host, c.Origin.Host)):
			problem.New(problem.Forbidden, "only the console's own pages may send that").Try("open %s%s", c.Origin, Path).Write(w)
		case !strings.EqualFold(r.Host, c.Origin.Host):
			http.Redirect(w, r, c.Origin.String()+Path, http.StatusFound)
		default:
			next.ServeHTTP(w, r)
		}
	}
}

// A visit is one request.
type visit struct {
	*http.Request
	w   http.ResponseWriter
	now time.Time
	// who is nil, and anonymous says why, unless they are signed in.
	who       *authority.Reader
	anonymous error
}

func (c *console) visit(w http.ResponseWriter, r *http.Request) *visit {
	v := &visit{Request: r, w: w, now: c.Now().UTC().Truncate(time.Millisecond)}
	v.who, v.anonymous = c.Authority.ConsoleReader(c.cookie(v, sessionCookie))
	return v
}

// page lets only those who are signed in reach show.
func (c *console) page(show func(*visit) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v := c.visit(w, r)
		if v.who == nil {
			c.render(v, http.StatusUnauthorized, "signin", "Sign in", nil)
		} else if err := show(v); err != nil {
			p := c.problem(err)
			c.render(v, p.Status, "problem", http.StatusText(p.Status), p)
		}
	}
}

// call answers the page's script.
func (c *console) call(do func(*visit) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		r.Body = http.MaxBytesReader(w, r.Body, maxForm)
		if r.ParseForm() != nil {
			problem.New(problem.BadRequest, "the form cannot be read, or is too large").Try("send less").Write(w)
			return
		}
		var body []byte
		result, err := do(c.visit(w, r))
		if err == nil {
			body, err = codec.Marshal(result)
		}
		if err != nil {
			c.problem(err).Write(w)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(body) // the browser may be gone
	}
}

func (c *console) problem(err error) *problem.Problem {
	if _, told := errors.AsType[*problem.Problem](err); !told && !errors.Is(err, context.Canceled) {
		c.Log.Warn("the console could not answer", "error", err)
	}
	return problem.From(err)
}

func invalid(err error) *problem.Problem {
	return problem.New(problem.BadRequest, "%v", err).Try("correct it, and try again")
}
