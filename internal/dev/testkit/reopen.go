package testkit

import (
	"context"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/server"
)

// Reopen starts a Kit in what was another's home, with its clock set to a time. It does not know the policy's Files.
func Reopen(t testing.TB, h home.Home, at time.Time, options ...func(*server.Config)) *Kit {
	k := &Kit{T: t, skew: new(atomic.Int64), Upstream: NewUpstream(t), signers: map[string]*signoff.Signer{}, logins: map[string]*client.Login{}, people: h}
	k.Advance(time.Until(at))
	k.Config = server.Config{Home: h, Integrations: Integrations(), Now: k.Now}
	// The policy names the other kit's port, and secrets are pinned to it.
	k.Config.Network.Dial = func(ctx context.Context, _ netip.AddrPort) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", k.Upstream.Listener.Addr().String())
	}
	for _, option := range options {
		option(&k.Config)
	}
	for _, name := range []string{"alice", "bob", "carol"} {
		k.signers[name] = &signoff.Signer{Key: Must(signoff.FindKey(h.Path("keys", name)))}
	}
	k.Start()
	t.Cleanup(k.Stop)
	t.Cleanup(k.auditAtEnd)
	return k
}
