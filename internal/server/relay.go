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

// A relayed names the channel of the run that is to answer.
type relayed struct {
	Run     string `json:"run"`
	Channel string `json:"channel"`
}

func (s *Server) isNode(peer *ockam.History) error {
	if relation := peer.Compare(s.authority.History()); relation != ockam.Equal && relation != ockam.Newer {
		return errors.New("it is not a node of this server")
	}
	return nil
}

// dialRun opens a connection to the own server of a run, through the node at an address.
func (s *Server) dialRun(address, run, handshake string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), ockam.HandshakeTimeout)
	defer cancel()
	key, err := s.authority.ChannelKey()
	if err != nil {
		return nil, err
	}
	conn, err := channel.Dial(ctx, address)
	if err == nil {
		defer context.AfterFunc(ctx, func() { conn.Close() })()
		var secure *ockam.Conn
		if secure, err = ockam.Client(ctx, conn, ockam.Config{Key: key, VerifyPeer: s.isNode, Service: channel.Service, MaxFrame: channel.MaxFrame, Now: s.config.Now}); err == nil {
			_, _ = secure.Write([]byte{channel.ForRelay}) // the next write fails too
			if err = cmp.Or(channel.Send(secure, relayed{run, handshake}, nil), channel.Receive(secure, 4<<10, new(struct{}))); err == nil {
				return secure, nil
			}
		}
		conn.Close()
	}
	s.config.Log.Warn("could not reach the node that has a called agent: check its --advertise", "address", address, "error", err)
	return nil, problem.New(problem.Unavailable, "the agent that is called is with another node, which did not answer").Try("send the request again").After(time.Second)
}

// relay is the other end of dialRun. The node that dialled has decided the calls, and cuts them.
func (c *channels) relay(secure *ockam.Conn) {
	defer secure.Close()
	defer context.AfterFunc(c.closing, func() { secure.Close() })()
	var to relayed
	if secure.SetReadDeadline(time.Now().Add(ockam.HandshakeTimeout)) != nil || channel.Receive(secure, 1<<10, &to) != nil {
		return
	}
	stream, err := c.authority.DialRun(to.Run, to.Channel)
	if sent := channel.Send(secure, struct{}{}, err); err == nil {
		defer stream.Close()
		if sent == nil && secure.SetReadDeadline(time.Time{}) == nil {
			channel.Pipe(secure, stream)
		}
	}
}
