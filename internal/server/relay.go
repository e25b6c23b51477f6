package server

import (
	"cmp"
	"context"
	"errors"
	"net"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// This file carries a call to an agent whose channel is with another node. Nodes know each other by the
// identity that they share, and each connection is a channel of its own.

// A relayTarget names the channel of the run that is to answer.
type relayTarget struct {
	Run     string `json:"run"`
	Channel string `json:"channel"`
}

// checkNode returns an error unless the peer is another node of this server.
func (s *Server) checkNode(peer *ockam.History) error {
	if relation := peer.Compare(s.authority.History()); relation != ockam.Equal && relation != ockam.Newer {
		return errors.New("it is not a node of this server")
	}
	return nil
}

// dialRun opens a connection to the server that a run's agent serves, through the node at an address.
func (s *Server) dialRun(address, run, handshake string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), ockam.HandshakeTimeout)
	defer cancel()
	key, err := s.authority.ChannelKey()
	if err != nil {
		return nil, err
	}

	secure, err := s.openRelay(ctx, address, key, relayTarget{Run: run, Channel: handshake})
	if err != nil {
		s.config.Log.Warn("could not reach the node that has a called agent: check its --advertise",
			"address", address, "error", err)
		return nil, problem.New(problem.Unavailable,
			"the agent that is called is with another node, which did not answer").
			Try("send the request again").After(time.Second)
	}
	return secure, nil
}

// openRelay opens a channel to another node, and has that node join the channel to a run.
func (s *Server) openRelay(
	ctx context.Context, address string, key *ockam.ChannelKey, to relayTarget,
) (net.Conn, error) {
	conn, err := channel.Dial(ctx, address)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	secure, err := ockam.Client(ctx, conn, ockam.Config{
		Key:        key,
		VerifyPeer: s.checkNode,
		Service:    channel.Service,
		MaxFrame:   channel.MaxFrame,
		Now:        s.config.Now,
	})
	if err == nil {
		_, _ = secure.Write([]byte{channel.ForRelay}) // if this fails, the next write fails too
		err = cmp.Or(channel.Send(secure, to, nil), channel.Receive(secure, 4<<10, new(struct{})))
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return secure, nil
}

// relay is the other end of dialRun. The node that dialled has decided the calls, and cuts them.
func (c *channels) relay(secure *ockam.Conn) {
	defer secure.Close()
	defer context.AfterFunc(c.closing, func() { secure.Close() })()
	if secure.SetReadDeadline(time.Now().Add(ockam.HandshakeTimeout)) != nil {
		return
	}
	var to relayTarget
	if channel.Receive(secure, 1<<10, &to) != nil {
		return
	}

	stream, dialErr := c.authority.DialRun(to.Run, to.Channel)
	sendErr := channel.Send(secure, struct{}{}, dialErr)
	if dialErr != nil {
		return
	}
	defer stream.Close()
	if sendErr == nil && secure.SetReadDeadline(time.Time{}) == nil {
		channel.Pipe(secure, stream)
	}
}
