package server_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func TestASecretInAnOutsideStore(t *testing.T) {
	t.Parallel()
	var value atomic.Value
	value.Store("first-value-0123456789")
	k := New(t, func(c *server.Config) {
		c.Fetch = func(_ context.Context, uri string) (string, error) {
			if v := value.Load().(string); v != "" && uri == "vault:secret/shop#token" {
				return v, nil
			}
			return "", errors.New("permission denied")
		}
	})
	WantProblem(t, k.Do("bob", api.Secret{Name: "shop-token", From: "vault:secret/shop#token"}), problem.Forbidden, "only an owner")
	WantProblem(t, k.Do("alice", api.Secret{Name: "shop-token", From: "vault:secret/other#token"}), problem.UpstreamFailed, "permission denied")
	Check(k.Do("alice", api.Secret{Name: "shop-token", From: "vault:secret/shop#token"}))
	a := k.Run("bot", "shop:read")
	sends := func(want string) {
		t.Helper()
		Eventually(t, "the tool gets "+want, func() bool {
			return a.Get("/a").OK() && k.Upstream.Last().Header.Get("Authorization") == "Bearer "+want
		})
		a.Get("/a?x="+want).Want(problem.Constraint, "stored secrets")
	}
	sends("first-value-0123456789")
	k.Stop()
	k.Start()
	sends("first-value-0123456789")
	for _, row := range Must(k.Server.Store().Committed().State(t.Context())) {
		if len(row.Sealed) > 0 {
			t.Errorf("the database keeps a secret: %s", row.Body)
		}
	}

	value.Store("second-value-0123456789")
	k.Advance(61 * time.Second)
	a = k.Run("bot", "shop:read")
	sends("second-value-0123456789")
	value.Store("")
	k.Advance(6 * time.Minute)
	a = k.Run("bot", "shop:read")
	Eventually(t, "it is no longer used", func() bool { return !a.Get("/a").OK() })
	a.Get("/a").Want(problem.Unavailable, "cannot be read from its store")
}
