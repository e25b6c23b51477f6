package run

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// DialTo returns a Config's Dial for a fixed address, or a list of them.
func DialTo(address string) func(context.Context) (net.Conn, error) {
	return (&channel.Dialer{Address: address}).Dial
}

// EnsureIdentity returns that of an agent in h. If it is new, its key is made in holder
// or else the default.
func EnsureIdentity(h home.Home, services keys.Services, agent, holder string) (*keys.Identity, error) {
	_, missing := keys.ReadURI(h.Agent(agent))
	id, err := keys.Ring{Dir: h.Agent(agent), Services: services}.EnsureIdentity(holder, time.Now())
	if err != nil && missing != nil {
		return nil, problem.New(problem.Unavailable, "making a key for %s: %v", agent, err).Try("mend that, or name another holder with --holder (file: is a software key)")
	}
	return id, explainKey(agent, err)
}

// explainKey never suggests a software key in place of one that is lost.
func explainKey(agent string, err error) error {
	switch {
	case errors.Is(err, tpm.ErrNotHeld):
		return problem.New(problem.Inadmissible, "the key of agent %s is lost: %v", agent, err).Try("enrol it afresh, after: behalf agent retire %s", agent)
	case errors.Is(err, keys.ErrOtherHolder):
		return problem.New(problem.Conflict, "agent %s: %v", agent, err).Try("move it with: behalf agent rotate %s --holder URI", agent)
	}
	return err
}

// Join redeems a ticket, and keeps the agent in h. It is safe to try again.
func Join(ctx context.Context, h home.Home, services keys.Services,
	t *api.Ticket, holder string) (*keys.Identity, error) {
	var before home.Joined
	if home.ReadJSON(h.JoinedFile(t.Agent), &before) == nil {
		if server, err := keys.ParseHistory(before.Server); err != nil || server.Identifier() != t.Server {
			return nil, problem.New(problem.Conflict, "this home has an agent %s of another server", t.Agent).Try("use another BEHALF_HOME")
		}
	}
	identity, err := EnsureIdentity(h, services, t.Agent, holder)
	if err != nil {
		return nil, err
	}
	key, err := newChannelKey()
	if err != nil {
		return nil, err
	}
	// The secret goes only to the server that the ticket names.
	conn, err := open(ctx, &Config{Identity: identity, Dial: DialTo(t.Channel), Now: time.Now}, key, func(server *ockam.History) error {
		if server.Identifier() != t.Server {
			return errors.New("it is not the server that made the ticket")
		}
		return nil
	}, channel.ForJoin)
	if err != nil {
		return nil, problem.New(problem.Unavailable, "cannot join at %s: %v", t.Channel, err).
			Try("check that the server's --channel can be reached from here, and both clocks; the ticket is still good")
	}
	defer conn.Close()
	if err := errors.Join(conn.SetDeadline(time.Now().Add(callTimeout)), channel.Send(conn, t.Join, nil)); err != nil {
		return nil, noChannel(err).Try("try again with the same ticket")
	}
	if err := channel.Receive(conn, maxRequest, new(struct{})); err != nil {
		return nil, noChannel(err)
	}
	return identity, home.WriteJSON(h.JoinedFile(t.Agent), home.Joined{Server: keys.FormatHistory(conn.Peer()), Channel: t.Channel})
}

// Enrolled returns the Config of an agent in h, for the server that it joined or
// else the home's own. Server and Dial are nil if it has neither.
func Enrolled(h home.Home, services keys.Services, agent string) (c Config, err error) {
	if !text.IsName(agent) {
		return c, errors.New("an agent's name is " + text.NameRule)
	}
	c.Machine.Collateral, c.Witness = h.Collateral(), h.Witness()
	c.Identity, err = keys.Ring{Dir: h.Agent(agent), Services: services}.Identity()
	if errors.Is(err, os.ErrNotExist) {
		return c, problem.New(problem.NotFound, "%s has no agent %s", h, agent).
			Try("say what it may do with --allow; or give it a standing grant with behalf grant; or name it with --agent")
	} else if err != nil {
		return c, explainKey(agent, err)
	}
	var joined home.Joined
	switch err := home.ReadJSON(h.JoinedFile(agent), &joined); {
	case errors.Is(err, os.ErrNotExist):
		if server, err := keys.ReadHistory(h.Server()); err == nil {
			c.Server, c.Dial = server, h.DialChannel
		}
		return c, nil
	case err != nil:
		return c, err
	}
	if c.Server, err = keys.ParseHistory(joined.Server); err != nil {
		return c, fmt.Errorf("%s: %w", h.JoinedFile(agent), err)
	}
	c.Dial = DialTo(joined.Channel)
	c.Remember = func(server *ockam.History) {
		// If this fails, the next run learns of it again.
		_ = home.WriteJSON(h.JoinedFile(agent), home.Joined{Server: keys.FormatHistory(server), Channel: joined.Channel})
	}
	return c, nil
}
