package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/remote/idp"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// loginKeyFile returns where the key of a login to a server is kept, within the home.
func loginKeyFile(server string) string { return filepath.Join("logins", server) }

func (a *app) loginCommand() *cobra.Command {
	var noBrowser bool
	cmd := a.command(spec{
		use: "login", short: "Log in through the policy's identity provider, and sign with it from now on",
		long: "After login, commands that only read need nothing more. Each one that changes something opens the browser again:\n" +
			"that fresh login, with MFA, is your sign-off. --ssh-key still signs with a key, and behalf logout goes back to it.",
		example: "behalf login\nbehalf login --server https://behalf.example.com --no-browser",
		run: func(ctx context.Context, _ []string) error {
			c, config, err := a.dial(ctx)
			if err != nil {
				return err
			}
			return a.login(ctx, c, config, noBrowser)
		},
	})
	cmd.Flags().BoolVar(&noBrowser, "no-browser", false, "use a browser on another machine, now and for each sign-off")
	return cmd
}

// login has the person log in for a new key, and remembers that.
func (a *app) login(ctx context.Context, c *client.Client, config *home.Config, noBrowser bool) error {
	flow, err := newLogin(c, noBrowser)
	if err != nil {
		return err
	}
	id := c.Identity.Identifier()
	// A key of an earlier login stays until this one has worked.
	fresh := a.home.Path(loginKeyFile(rand.Text()))
	key, err := signoff.GenerateKey(fresh)
	if err != nil {
		return err
	}
	defer os.Remove(fresh)
	defer os.Remove(fresh + ".pub")
	statement, err := signoff.NewStatement(id, time.Now(), api.Login{Key: key.Public})
	if err != nil {
		return err
	}
	so, refresh, err := flow.Sign(ctx, statement, flow.Offline)
	if err != nil {
		return err
	}
	result, err := c.Submit(ctx, api.Login{}.Kind(), so, api.Offline{RefreshToken: refresh})
	if err != nil || result.Login == nil {
		return cmp.Or(err, errors.New("the server did not say who has logged in"))
	}
	key.File = loginKeyFile(id.String())
	if err := os.Rename(fresh, a.home.Path(key.File)); err != nil {
		return err
	}
	if config.Logins == nil {
		config.Logins = map[string]*home.Login{}
	}
	who := result.Login
	config.Logins[id.String()] = &home.Login{Key: key, Person: who.Person, Groups: who.Groups, Expires: who.Expires, NoBrowser: noBrowser}
	say("logged in as %s, for %s", who.Person, text.Duration(time.Until(who.Expires).Round(time.Minute)))
	return a.home.SaveConfig(config)
}

func newLogin(c *client.Client, noBrowser bool) (*idp.Login, error) {
	if c.Server.IdP == nil {
		return nil, failure("the active policy names no identity provider", "an owner can add idp to "+policy.PeopleFile+", as docs/idp.md says")
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, TLSClientConfig: &tls.Config{MinVersion: tls.VersionTLS12}}
	if ca := c.Server.IdP.CA; ca != "" {
		transport.TLSClientConfig.RootCAs = x509.NewCertPool()
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM([]byte(ca))
	}
	flow := &idp.Login{IdP: *c.Server.IdP, Transport: transport, Visit: func(address string) {
		if say("log in with a browser, at %s", address); !noBrowser {
			openBrowser(address)
		}
	}}
	if noBrowser {
		flow.Paste = func() (string, error) {
			return ask("The browser will end at a page that does not load. Paste its address: ")
		}
	}
	return flow, nil
}

// openBrowser does what it can. The address has been printed too.
func openBrowser(address string) {
	command := map[string][]string{"darwin": {"open"}, "windows": {"rundll32", "url.dll,FileProtocolHandler"}}[runtime.GOOS]
	if browser := os.Getenv("BROWSER"); browser != "" || command == nil {
		command = []string{cmp.Or(browser, "xdg-open")}
	}
	if cmd := exec.Command(command[0], append(command[1:], address)...); strings.HasPrefix(address, "http") && cmd.Start() == nil { //nolint:gosec // the person's own choice
		go cmd.Wait() //nolint:errcheck // it may outlive us
	}
}

// signByLogin has c read with the key of the person's login, and sign by a fresh one.
func (a *app) signByLogin(ctx context.Context, c *client.Client, config *home.Config) error {
	server := c.Identity.Identifier().String()
	noBrowser := config.Logins[server].NoBrowser
	if time.Until(config.Logins[server].Expires) < time.Minute {
		say("your login has expired")
		if err := a.login(ctx, c, config, noBrowser); err != nil {
			return err
		}
	}
	flow, err := newLogin(c, noBrowser)
	if err != nil {
		return err
	}
	l := config.Logins[server]
	c.Signer = a.signer(l.Key)
	c.Login = &client.Login{Person: l.Person, Groups: l.Groups, Sign: func(statement string) (*signoff.SignOff, error) {
		so, _, err := flow.Sign(ctx, statement, false)
		return so, err
	}}
	return nil
}

func (a *app) logoutCommand() *cobra.Command {
	return a.command(spec{
		use: "logout", short: "End your logins to the server, and your sessions of its console",
		long:    "logout ends them on every machine, and drops any refresh token. Your grants stand: behalf revoke --person ends those.",
		example: "behalf logout",
		run: func(ctx context.Context, _ []string) error {
			c, config, err := a.dial(ctx)
			if err != nil {
				return err
			}
			server := c.Identity.Identifier().String()
			l := config.Logins[server]
			if l == nil {
				return a.endSessions(ctx)
			}
			c.Signer = a.signer(l.Key)
			if _, err := c.Change(ctx, api.Logout{}, nil); err != nil && !problem.Is(err, problem.Unauthenticated) {
				return err
			}
			delete(config.Logins, server)
			say("logged out %s", l.Person)
			return errors.Join(a.home.SaveConfig(config), os.Remove(a.home.Path(loginKeyFile(server))))
		},
	})
}

// endSessions is logout for someone who signs with a key.
func (a *app) endSessions(ctx context.Context) error {
	c, err := a.connectQuietly(ctx)
	if err == nil {
		_, err = c.Change(ctx, api.Logout{}, nil)
	}
	if err == nil {
		say("you are not logged in here; any logins elsewhere, and sessions of the console, have ended")
	}
	return err
}

func (a *app) idpSubscribeCommand() *cobra.Command {
	return a.command(spec{
		use: "subscribe", short: "Have Okta send its Shared Signals to the server", example: "behalf idp subscribe",
		run: func(ctx context.Context, _ []string) error {
			c, _, err := a.connectAsOwner(ctx)
			if err != nil {
				return err
			}
			say("from then on, ending a person's session at the IdP, or changing their credentials there, revokes their grants")
			if err := a.confirm("Sign that?"); err != nil {
				return err
			}
			result, err := c.Change(ctx, api.Subscription{}, nil)
			if err != nil {
				return err
			}
			say("signals now go to %s (entry %d); the server's output shows the test event", strings.Join(result.Destinations, " "), result.Entry)
			for _, warning := range result.Warnings {
				say("warning: %s", warning)
			}
			return nil
		},
	})
}
