// Package connect takes a command from a home to its server: it finds the server, holds that server to the
// identity and the log that the home has seen before, and finds what the person signs with.
//
// Start with [Connector.Dial], which every way to a server goes through. signer.go adds the person's key and
// login.go their login. agent.go gives the way for an agent, who needs neither.
package connect

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/client/witness"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// patience outlasts the wait for a push to an approver's phone.
const patience = 3 * time.Minute

// A Terminal is the way to the person who ran the command.
type Terminal struct {
	// Say tells the person one line.
	Say func(format string, a ...any)
	// Ask reads a line, and AskHidden reads a line without showing it.
	Ask       func(prompt string) (string, error)
	AskHidden func(prompt string) ([]byte, error)
}

// A Connector makes the connections of one command. The caller must Close it.
type Connector struct {
	Terminal
	// Home is empty if there is nowhere to keep a home.
	Home home.Home
	// Server is the URL of a server other than the home's, or empty.
	Server string
	// SSHKey is the file of the key to sign with, if the person has named a key.
	SSHKey string
	// ReadOnly says that the command only looks or takes authority away,
	// and so goes on when the server's log is caught out.
	ReadOnly bool
	// Engines read and check the policies that the command works on.
	Engines policy.Engines
	// KeyServices reaches the keys of agents that are kept in a service.
	KeyServices keys.Services
	// DialHome connects to the API of the home's own server.
	DialHome func(ctx context.Context, network, address string) (net.Conn, error)

	caught   error
	rechecks []func() error
}

// ErrBadURL says that the Connector's Server is no place to send a sign-off to.
var ErrBadURL = errors.New("--server takes an https URL, or an http one on loopback")

// Dial returns a client that cannot sign, and the home's configuration.
func (c *Connector) Dial(ctx context.Context) (*client.Client, *home.Config, error) {
	dial := c.dialLocal
	if c.Server != "" {
		dial = c.dialRemote
	}
	server, config, err := dial(ctx)
	if err == nil {
		err = c.witness(ctx, server)
	}
	return server, config, err
}

func (c *Connector) dialLocal(ctx context.Context) (*client.Client, *home.Config, error) {
	config, err := c.NeedHome()
	if err != nil {
		return nil, nil, err
	}
	transport := &http.Transport{DialContext: c.DialHome, DisableKeepAlives: true, ResponseHeaderTimeout: patience}
	server, err := client.New(ctx, "http://localhost", transport)
	return server, config, err
}

func (c *Connector) dialRemote(ctx context.Context) (*client.Client, *home.Config, error) {
	base := c.serverURL()
	if !isSafeURL(base) {
		return nil, nil, ErrBadURL
	}
	config, err := c.Config()
	if err != nil {
		return nil, nil, err
	}
	server, err := client.New(ctx, base, &http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           (&net.Dialer{Timeout: 15 * time.Second}).DialContext,
		TLSHandshakeTimeout:   15 * time.Second,
		ResponseHeaderTimeout: patience,
	})
	if err != nil {
		return nil, nil, problem.Local(fmt.Sprintf("cannot reach %s: %v", base, err),
			"check the URL, and that behalf serve is running there")
	}
	return server, config, c.pin(config, base, server.Identity.Identifier().String())
}

// serverURL returns the server's URL, which may have been copied from the console.
func (c *Connector) serverURL() string {
	return strings.TrimSuffix(strings.TrimRight(c.Server, "/"), "/console")
}

func isSafeURL(base string) bool {
	u, err := url.Parse(base)
	if err != nil || u.Host == "" || u.User != nil {
		return false
	}
	return u.Scheme == "https" || u.Scheme == "http" && policy.IsLoopback(u.Hostname())
}

// pin holds a URL to the identifier that it had at first use.
// Otherwise one server could collect sign-offs for another by giving the other's name.
func (c *Connector) pin(config *home.Config, base, id string) error {
	pinned := config.Servers[base]
	if pinned == id {
		return nil
	}
	if pinned != "" {
		return problem.Local(fmt.Sprintf("%s was %s, and now says that it is %s", base, pinned, id),
			"if it really was replaced, remove it from "+c.Home.Path("config.json"))
	}
	if config.Servers == nil {
		config.Servers = map[string]string{}
	}
	config.Servers[base] = id
	c.Say("first use of %s: remembering that it is %s", base, id)
	return c.Home.SaveConfig(config)
}

// witness holds a server to the last checkpoint that this home has seen.
// Close does so again, if the command has made a change.
func (c *Connector) witness(ctx context.Context, server *client.Client) error {
	w := witness.Witness{Dir: c.Home.Witness(), Server: server.Identity.Identifier(), Now: time.Now}
	observe := func() error {
		return w.Observe(func(seen api.Seen) (*api.LogState, error) { return server.LogState(ctx, seen) })
	}
	err := observe()
	c.rechecks = append(c.rechecks, func() error {
		if !server.Changed.Load() {
			return nil
		}
		// A server that has gone away is held to what was seen before.
		if again := observe(); witness.Caught(again) && err == nil {
			return again
		}
		return nil
	})
	if !witness.Caught(err) || !c.ReadOnly {
		return err
	}
	if c.caught == nil {
		c.Say("warning: %v", err)
	}
	c.caught = err
	return nil
}

// Caught returns what the witness has against the server, or nil. Only a ReadOnly command gets that far.
func (c *Connector) Caught() *problem.Problem {
	if c.caught == nil {
		return nil
	}
	return problem.From(c.caught)
}

// Close witnesses the log of each server that the command has changed, and returns what the witness caught.
func (c *Connector) Close() (caught []error) {
	for _, recheck := range slices.Backward(c.rechecks) {
		if err := recheck(); err != nil {
			caught = append(caught, err)
		}
	}
	return caught
}
