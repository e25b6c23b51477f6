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

// DialTo returns a Config's Dial for a fixed address, or a list of addresses.
func DialTo(address string) func(context.Context) (net.Conn, error) {
	return (&channel.Dialer{Address: address}).Dial
}

// EnsureIdentity returns the identity of an agent in h. If the agent is new, its key is made
// in holder, or else in the default holder.
func EnsureIdentity(h home.Home, services keys.Services, agent, holder string) (*keys.Identity, error) {
	_, missing := keys.ReadURI(h.Agent(agent))
	id, err := keys.Ring{Dir: h.Agent(agent), Services: services}.EnsureIdentity(holder, time.Now())
	if err != nil && missing != nil {
		return nil, problem.New(problem.Unavailable, "making a key for %s: %v", agent, err).
			Try("mend that, or name another holder with --holder (file: is a software key)")
	}
	return id, explainKey(agent, err)
}

// explainKey words the failure of an agent's key. It never suggests a software key in place of a lost key.
func explainKey(agent string, err error) error {
	switch {
	case errors.Is(err, tpm.ErrNotHeld):
		return problem.New(problem.Inadmissible, "the key of agent %s is lost: %v", agent, err).
			Try("enrol it afresh, after: behalf agent retire %s", agent)
	case errors.Is(err, keys.ErrOtherHolder):
		return problem.New(problem.Conflict, "agent %s: %v", agent, err).
			Try("move it with: behalf agent rotate %s --holder URI", agent)
	}
	return err
}

// Join redeems a ticket, and keeps the agent in h. It is safe to try again.
func Join(ctx context.Context, h home.Home, services keys.Services,
	t *api.Ticket, holder string) (*keys.Identity, error) {
	var before home.Joined
	if home.ReadJSON(h.JoinedFile(t.Agent), &before) == nil {
		if server, err := keys.ParseHistory(before.Server); err != nil || server.Identifier() != t.Server {
			return nil, problem.New(problem.Conflict, "this home has an agent %s of another server", t.Agent).
				Try("use another BEHALF_HOME")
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
	verify := func(server *ockam.History) error {
		if server.Identifier() != t.Server {
			return errors.New("it is not the server that made the ticket")
		}
		return nil
	}
	config := &Config{Identity: identity, Dial: DialTo(t.Channel), Now: time.Now}
	conn, err := open(ctx, config, key, verify, channel.ForJoin)
	if err != nil {
		return nil, problem.New(problem.Unavailable, "cannot join at %s: %v", t.Channel, err).
			Try("check that the server's --channel can be reached from here, and both clocks; the ticket is still good")
	}
	defer conn.Close()

	err = errors.Join(conn.SetDeadline(time.Now().Add(callTimeout)), channel.Send(conn, t.Join, nil))
	if err != nil {
		return nil, noChannel(err).Try("try again with the same ticket")
	}
	if err := channel.Receive(conn, maxRequest, new(struct{})); err != nil {
		return nil, noChannel(err)
	}
	joined := home.Joined{Server: keys.FormatHistory(conn.Peer()), Channel: t.Channel}
	return identity, home.WriteJSON(h.JoinedFile(t.Agent), joined)
}

// Enrolled returns the Config of an agent in h, for the server that the agent joined or
// else the home's own server. Server and Dial are nil if there is neither.
func Enrolled(h home.Home, services keys.Services, agent string) (c Config, err error) {
	if !text.IsName(agent) {
		return c, errors.New("an agent's name is " + text.NameRule)
	}
	c.Machine.Collateral = h.Collateral()
	c.Witness = h.Witness()
	c.Identity, err = keys.Ring{Dir: h.Agent(agent), Services: services}.Identity()
	if errors.Is(err, os.ErrNotExist) {
		return c, problem.New(problem.NotFound, "%s has no agent %s", h, agent).
			Try("say what it may do with --allow; or give it a standing grant with behalf grant; or name it with --agent")
	}
	if err != nil {
		return c, explainKey(agent, err)
	}

	var joined home.Joined
	err = home.ReadJSON(h.JoinedFile(agent), &joined)
	switch {
	case errors.Is(err, os.ErrNotExist):
		if server, err := keys.ReadHistory(h.Server()); err == nil {
			c.Server = server
			c.Dial = h.DialChannel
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
		newer := home.Joined{Server: keys.FormatHistory(server), Channel: joined.Channel}
		_ = home.WriteJSON(h.JoinedFile(agent), newer) // if this fails, the next run learns of the history again
	}
	return c, nil
}
