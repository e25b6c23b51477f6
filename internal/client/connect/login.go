package connect

import (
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

// Login has the person log in through the identity provider, and sign that way from now on.
func (c *Connector) Login(ctx context.Context, noBrowser bool) error {
	server, config, err := c.Dial(ctx)
	if err != nil {
		return err
	}
	return c.login(ctx, server, config, noBrowser)
}

// login has the person log in for a new key, and remembers the login.
func (c *Connector) login(ctx context.Context, server *client.Client, config *home.Config, noBrowser bool) error {
	flow, err := c.loginFlow(server, noBrowser)
	if err != nil {
		return err
	}
	id := server.Identity.Identifier()
	// The key of an earlier login stays until this login has worked.
	fresh := c.Home.Path(loginKeyFile(rand.Text()))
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
	result, err := server.Submit(ctx, api.Login{}.Kind(), so, api.Offline{RefreshToken: refresh})
	if err != nil {
		return err
	}
	who := result.Login
	if who == nil {
		return errors.New("the server did not say who has logged in")
	}
	key.File = loginKeyFile(id.String())
	if err := os.Rename(fresh, c.Home.Path(key.File)); err != nil {
		return err
	}
	if config.Logins == nil {
		config.Logins = map[string]*home.Login{}
	}
	config.Logins[id.String()] = &home.Login{
		Key: key, Person: who.Person, Groups: who.Groups, Expires: who.Expires, NoBrowser: noBrowser,
	}
	c.Say("logged in as %s, for %s", who.Person, text.Duration(time.Until(who.Expires).Round(time.Minute)))
	return c.Home.SaveConfig(config)
}

func (c *Connector) loginFlow(server *client.Client, noBrowser bool) (*idp.Login, error) {
	provider := server.Server.IdP
	if provider == nil {
		return nil, problem.Local("the active policy names no identity provider",
			"an owner can add idp to "+policy.PeopleFile+", as docs/idp.md says")
	}
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if provider.CA != "" {
		secure.RootCAs = x509.NewCertPool()
		secure.RootCAs.AppendCertsFromPEM([]byte(provider.CA))
	}
	flow := &idp.Login{
		IdP:       *provider,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, TLSClientConfig: secure},
		Visit: func(address string) {
			c.Say("log in with a browser, at %s", address)
			if !noBrowser {
				OpenBrowser(address)
			}
		},
	}
	if noBrowser {
		flow.Paste = func() (string, error) {
			return c.Ask("The browser will end at a page that does not load. Paste its address: ")
		}
	}
	return flow, nil
}

// OpenBrowser does what it can, and reports no failure. The caller must have printed the address too.
func OpenBrowser(address string) {
	if !strings.HasPrefix(address, "http") {
		return
	}
	command := []string{"xdg-open"}
	switch browser := os.Getenv("BROWSER"); {
	case browser != "":
		command = []string{browser}
	case runtime.GOOS == "darwin":
		command = []string{"open"}
	case runtime.GOOS == "windows":
		command = []string{"rundll32", "url.dll,FileProtocolHandler"}
	}
	cmd := exec.Command(command[0], append(command[1:], address)...) //nolint:gosec // the person's own choice
	if cmd.Start() == nil {
		go cmd.Wait() //nolint:errcheck // the browser may outlive this process
	}
}

// signByLogin has a client read with the key of the person's login, and sign by a fresh login.
func (c *Connector) signByLogin(ctx context.Context, server *client.Client, config *home.Config) error {
	id := server.Identity.Identifier().String()
	noBrowser := config.Logins[id].NoBrowser
	if time.Until(config.Logins[id].Expires) < time.Minute {
		c.Say("your login has expired")
		if err := c.login(ctx, server, config, noBrowser); err != nil {
			return err
		}
	}
	flow, err := c.loginFlow(server, noBrowser)
	if err != nil {
		return err
	}
	sign := func(statement string) (*signoff.SignOff, error) {
		so, _, err := flow.Sign(ctx, statement, false)
		return so, err
	}
	login := config.Logins[id]
	server.Signer = c.Signer(login.Key)
	server.Login = &client.Login{Person: login.Person, Groups: login.Groups, Sign: sign}
	return nil
}

// Logout ends the person's logins on every machine, and their sessions of the console.
func (c *Connector) Logout(ctx context.Context) error {
	server, config, err := c.Dial(ctx)
	if err != nil {
		return err
	}
	id := server.Identity.Identifier().String()
	login := config.Logins[id]
	if login == nil {
		return c.logoutByKey(ctx)
	}
	server.Signer = c.Signer(login.Key)
	_, err = server.Change(ctx, api.Logout{}, nil)
	if err != nil && !problem.Is(err, problem.Unauthenticated) {
		return err
	}
	delete(config.Logins, id)
	c.Say("logged out %s", login.Person)
	return errors.Join(c.Home.SaveConfig(config), os.Remove(c.Home.Path(loginKeyFile(id))))
}

// logoutByKey is Logout for someone who signs with a key.
func (c *Connector) logoutByKey(ctx context.Context) error {
	server, err := c.Quietly(ctx)
	if err != nil {
		return err
	}
	if _, err := server.Change(ctx, api.Logout{}, nil); err != nil {
		return err
	}
	c.Say("you are not logged in here; any logins elsewhere, and sessions of the console, have ended")
	return nil
}
