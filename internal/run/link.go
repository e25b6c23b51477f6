package run

import (
	"context"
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

func (r *Run) connect(ctx context.Context) (*link, error) {
	// The key is the run's for life; its attestation need only outlast the
	// handshake and a difference between the clocks.
	now := r.config.Now()
	key, err := r.config.Identity.NewChannelKey(r.key, now, now.Add(time.Hour))
	if err != nil {
		return nil, err
	}
	dialing, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	conn, err := r.config.Dial(dialing)
	if err != nil {
		return nil, err
	}
	secure, err := ockam.Client(ctx, conn, ockam.Config{
		Key: key, VerifyPeer: r.verifyServer, Service: channel.Service, MaxFrame: channel.MaxFrame, Now: r.config.Now,
	})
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
			if kind, _, _ := channel.ReadStart(stream); kind == channel.Nudge {
				r.poke()
			}
			stream.Close()
		}
	}()
	return &link{session, secure.HandshakeHash(), &http.Transport{
		DisableKeepAlives: true, // an idle run then holds no stream
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return channel.Open(session, channel.Control, "")
		},
	}}, nil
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
	id, app := r.config.Identity, api.Application{Claims: api.Claims{Grant: r.grant, Isolated: r.config.Isolated}}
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

// Admission returns what the latest admission yielded.
func (r *Run) Admission() *api.Admission { return r.admission.Load() }

func (r *Run) count(t api.Tally) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tally.Merge(t)
}

// Tally counts the run's calls. Call it after End. It lacks those that came
// between an admission and the loss of a channel.
func (r *Run) Tally() api.Tally { return r.tally }
