package run

import (
	"context"
	"crypto/ecdh"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/channel"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/ockam"
)

// callTimeout bounds a control call, and is how a server that hangs is noticed.
const callTimeout = 15 * time.Second

// A link is one channel of a run.
type link struct {
	*yamux.Session
	handshake [32]byte
	control   *http.Transport
}

// open returns a channel to a server, for the given purpose.
func open(ctx context.Context, c *Config, key *ecdh.PrivateKey, verify func(*ockam.History) error, purpose byte) (*ockam.Conn, error) {
	// A run's key is its own for life; the attestation need only outlast the
	// handshake and a difference between the clocks.
	attested, err := c.Identity.NewChannelKey(key, c.Now(), c.Now().Add(time.Hour))
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	conn, err := c.Dial(ctx)
	if err != nil {
		return nil, err
	}
	secure, err := ockam.Client(ctx, conn, ockam.Config{Key: attested, VerifyPeer: verify, Service: channel.Service, MaxFrame: channel.MaxFrame, Now: c.Now})
	if err != nil {
		return nil, err
	}
	if _, err := secure.Write([]byte{purpose}); err != nil {
		return nil, errors.Join(err, secure.Close())
	}
	return secure, nil
}

func (r *Run) connect(ctx context.Context) (*link, error) {
	secure, err := open(ctx, &r.config, r.key, r.verifyServer, channel.ForRun)
	if err != nil {
		return nil, err
	}
	session, err := channel.Client(secure)
	if err != nil {
		secure.Close()
		return nil, err
	}
	go func() {
		for {
			stream, err := session.Accept()
			if err != nil {
				return
			}
			go r.hear(stream)
		}
	}()
	return &link{session, secure.HandshakeHash(), &http.Transport{
		DisableKeepAlives: true, // an idle run then holds no stream
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return channel.Open(session, channel.Control, "")
		},
	}}, nil
}

// hear handles a stream that the server has opened.
func (r *Run) hear(stream net.Conn) {
	switch kind, target, _ := channel.ReadStart(stream); {
	case kind == channel.Nudge:
		r.poke()
	case kind == channel.Held && r.config.Held != nil && r.Admission() != nil:
		r.config.Held(r.Admission().Grant.Agent, target)
	case kind == channel.Inbound && r.config.Inbound != nil:
		r.config.Inbound(stream)
		return
	}
	stream.Close()
}

func (r *Run) verifyServer(h *ockam.History) error {
	if relation := h.Compare(r.config.Server); relation != ockam.Equal && relation != ockam.Newer {
		return fmt.Errorf("the server at that address is not %v, or its history is %v", r.config.Server.Identifier(), relation)
	}
	return nil
}

func (l *link) call(ctx context.Context, path string, body, out any) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return client.Call(ctx, l.control, client.Request{Method: http.MethodPost, URL: "http://server" + path, Body: body}, out)
}

// apply answers a fresh challenge, and returns the life of the receipt.
func (r *Run) apply(ctx context.Context, l *link) (time.Duration, error) {
	var challenge api.Challenge
	if err := l.call(ctx, api.ChallengePath, nil, &challenge); err != nil {
		return 0, err
	}
	id, app := r.config.Identity, api.Application{Claims: api.Claims{Grant: r.grant, Isolated: r.config.Isolated, Serves: r.config.Inbound != nil}}
	binding, err := api.Binding(challenge.Nonce, id.History().PublicKey(), r.key.PublicKey().Bytes(), l.handshake, app.Claims)
	if err != nil {
		return 0, err
	}
	if app.Signature, err = id.Sign(api.AdmissionLabel, binding); err != nil {
		return 0, err
	}
	admission := new(api.Admission)
	if err := l.call(ctx, api.AdmissionPath, app, admission); err != nil {
		return 0, err
	}
	r.admission.Store(admission)
	r.count(admission.Tally)
	return max(admission.Life(), 0), nil
}

// Admission implements [Handle].
func (r *Run) Admission() *api.Admission { return r.admission.Load() }

func (r *Run) count(t api.Tally) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tally.Merge(t)
}
