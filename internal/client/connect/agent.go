package connect

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/url"
	"os"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// HasAgent reports whether the home holds the identity of an agent.
func (c *Connector) HasAgent(name string) bool {
	_, err := keys.ReadHistory(c.Home.Agent(name))
	return err == nil
}

// HasJoined reports whether an agent of the home came by a ticket, and so has a server elsewhere.
func (c *Connector) HasJoined(name string) bool { return slices.Contains(c.Home.JoinedAgents(), name) }

// DefaultAgent returns the agent for a run that names none. That is the agent with the command's name,
// unless the home lacks that agent, and exactly one agent of the home has come by a ticket.
func (c *Connector) DefaultAgent(commandName string) string {
	if joined := c.Home.JoinedAgents(); len(joined) == 1 && !c.HasAgent(commandName) {
		return joined[0]
	}
	return commandName
}

// AsAgent returns the way from an agent of this home to its server.
func (c *Connector) AsAgent(ctx context.Context, agent string) (run.Config, error) {
	config, err := run.Enrolled(c.Home, c.KeyServices, agent)
	if err != nil {
		return config, err
	}
	if c.Server != "" {
		server, _, err := c.Dial(ctx)
		if err != nil {
			return config, err
		}
		config.Server = server.Identity
		config.Dial = c.ChannelDialer(server)
		config.Remember = nil
	}
	if config.Server == nil {
		return config, problem.Local("agent "+agent+" has joined no server",
			"use behalf agent join, or name its server with --server")
	}
	return config, nil
}

// ForRun is AsAgent for a run that is about to start, and so needs its server running.
// If holder is not empty, the agent's key must be in that holder.
func (c *Connector) ForRun(ctx context.Context, agent, holder string) (run.Config, error) {
	if _, err := c.Config(); err != nil {
		return run.Config{}, err
	}
	config, err := c.AsAgent(ctx, agent)
	switch {
	case err != nil:
		return config, err
	case holder != "" && holder != keys.HolderOf(config.Identity.Key.URI):
		return config, problem.Local("the key of "+agent+" is in another holder",
			"move it with: behalf agent rotate "+agent+" --holder URI")
	case c.HasJoined(agent):
		return config, nil
	}
	return config, c.EnsureServer(ctx)
}

// RotateAgent gives an agent of the home a new key, in holder or else where the old key is. It returns
// the agent's way to its server, which has not yet heard of the new key, and the URI of the old key.
func (c *Connector) RotateAgent(ctx context.Context, agent, holder string) (config run.Config, old string, err error) {
	if _, err := c.Config(); err != nil {
		return config, "", err
	}
	if text.IsName(agent) && !c.HasAgent(agent) {
		return config, "", problem.Local("this home has no agent "+agent,
			"check the name with behalf agent list, and rotate it on the machine that holds its key")
	}
	if config, err = c.AsAgent(ctx, agent); err != nil {
		return config, "", err
	}
	old = config.Identity.Key.URI
	config.Identity, err = config.Identity.Rotate(holder, time.Now())
	return config, old, err
}

// ErrNoAgent says that a home has no agent of some name.
var ErrNoAgent = errors.New("this home has no such agent")

// ForgetAgent removes a retired agent from the home. Another agent of the same name stays.
func (c *Connector) ForgetAgent(name, identifier string) error {
	own, err := keys.ReadHistory(c.Home.Agent(name))
	switch {
	case errors.Is(err, os.ErrNotExist):
		return ErrNoAgent
	case err == nil && own.Identifier().String() == identifier:
		return os.RemoveAll(c.Home.Agent(name))
	}
	return nil
}

// ChannelDialer returns the way to a server's channel port, or failing that to its WebSocket.
func (c *Connector) ChannelDialer(server *client.Client) func(context.Context) (net.Conn, error) {
	if c.Server == "" {
		return c.Home.DialChannel
	}
	return run.DialTo(channel.Ways(c.serverURL(), c.ChannelAddress(server, "")))
}

// ChannelAddress returns where a server's channel port is. If the port listens on every
// address, the host comes from the server's URL, or else is ownHost.
func (c *Connector) ChannelAddress(server *client.Client, ownHost string) string {
	host, port, err := net.SplitHostPort(server.Server.Channel)
	if err != nil || !net.ParseIP(host).IsUnspecified() {
		return server.Server.Channel
	}
	u, _ := url.Parse(c.Server) // Dial has parsed the URL
	return net.JoinHostPort(cmp.Or(u.Hostname(), ownHost), port)
}
