package run

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// callTimeout bounds a control call, and is how a server that hangs is noticed.
const callTimeout = 15 * time.Second

// A link is one channel of a run.
type link struct {
	*yamux.Session
	handshake [32]byte
	control   *http.Transport
	history   *ockam.History // the agent's history, as the handshake showed it

	activatedKey, activated []byte // a TPM's attestation key, and the secret that the TPM opened
}

// A channelKey is the key of all of a run's channels. It keeps its last attestation, so that thousands
// of runs which wait for a server do not each sign a new attestation at every try.
type channelKey struct {
	*ecdh.PrivateKey

	mu       sync.Mutex
	attested *ockam.ChannelKey
	by       *keys.Identity
	at       time.Time
}

func newChannelKey() (*channelKey, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	return &channelKey{PrivateKey: key}, err
}

func (k *channelKey) attest(by *keys.Identity, now time.Time) (_ *ockam.ChannelKey, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	age := now.Sub(k.at)
	if k.attested == nil || k.by != by || age < 0 || age > 10*time.Minute {
		// The attestation need only outlast those minutes, the handshake and a difference between the clocks.
		k.attested, err = by.NewChannelKey(k.PrivateKey, now, now.Add(time.Hour))
		k.by = by
		k.at = now
	}
	return k.attested, err
}

// open returns a channel to a server, for the given purpose.
func open(
	ctx context.Context, c *Config, key *channelKey, verify func(*ockam.History) error, purpose byte,
) (*ockam.Conn, error) {
	attested, err := key.attest(c.Identity, c.Now())
	if err != nil {
		return nil, err
	}

	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	conn, err := c.Dial(ctx)
	if err != nil {
		return nil, err
	}
	secure, err := ockam.Client(ctx, conn, ockam.Config{
		Key:        attested,
		VerifyPeer: verify,
		Service:    channel.Service,
		MaxFrame:   channel.MaxFrame,
		Now:        c.Now,
	})
	if err != nil {
		return nil, err
	}
	if _, err := secure.Write([]byte{purpose}); err != nil {
		return nil, errors.Join(err, secure.Close())
	}
	return secure, nil
}

// connect opens a new channel for the run, which is not admitted on it yet.
func (r *Run) connect(ctx context.Context) (*link, error) {
	var secure *ockam.Conn
	c := r.config
	err := r.withKey(func(id *keys.Identity) (err error) {
		c.Identity = id
		secure, err = open(ctx, &c, r.key, r.verifyServer, channel.ForRun)
		return err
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
			go r.serveStream(stream)
		}
	}()

	l := &link{
		Session:   session,
		handshake: secure.HandshakeHash(),
		history:   c.Identity.History(),
		control: &http.Transport{
			DisableKeepAlives: true, // an idle run then holds no stream
			DialContext: func(context.Context, string, string) (net.Conn, error) {
				return channel.Open(session, channel.Control, "")
			},
		},
	}
	if c.RequireServer != nil {
		if err := r.checkServer(ctx, l, secure.Peer()); err != nil {
			l.Close()
			return nil, err
		}
	}
	return l, nil
}

// serveStream handles a stream that the server has opened.
func (r *Run) serveStream(stream net.Conn) {
	kind, target, _ := channel.ReadStart(stream)
	switch {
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
	switch relation := h.Compare(r.server.Load()); relation {
	case ockam.Equal:
	case ockam.Newer:
		// From now on, whoever has the key that this history replaced is not the server.
		r.server.Store(h)
		if r.config.Remember != nil {
			r.config.Remember(h)
		}
	default:
		return fmt.Errorf("the server at that address is not %v, or its history is %v",
			r.config.Server.Identifier(), relation)
	}
	return nil
}

func (l *link) call(ctx context.Context, path string, body, out any) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	request := client.Request{Method: http.MethodPost, URL: "http://server" + path, Body: body}
	return client.Call(ctx, l.control, request, out)
}
