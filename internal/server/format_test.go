//go:build unix

package server_test

import (
	"archive/zip"
	"database/sql"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

var writeFixture = flag.Bool("write-fixture", false, "write "+fixture+" again")

const fixture = "testdata/format-1"

// fixtureTime is when the fixture's clock starts. Its readers set theirs by it, so nothing in it ever expires.
func fixtureTime() time.Time { return time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC) }

// TestWriteFixture is the generator. Once format 1 is released, the fixture must never change. Until then:
//
//	go test ./internal/server -run TestWriteFixture -write-fixture
func TestWriteFixture(t *testing.T) {
	if !*writeFixture {
		return // a skip would say that a program is missing
	}
	k := NewAt(t, fixtureTime())
	first := k.As("alice").Server.LogKey
	k.Edit(policy.MatrixFile, "What is looked at.", "What is read.")
	key, v := passkeyOf(k, "alice"), signedIn(k, "alice")
	Check(v.sign(key, "kind", "renewal", "policy", k.As("alice").Server.Policy.Hash))
	Check(k.Do("alice", api.Invitation{Agent: "far", Secret: codec.Hash([]byte("secret")), Expires: k.Now().Add(time.Hour)}))
	standing(k, "bot")
	Check(introduce(k, Must(k.Stored("bot").Rotate("", k.Now()))))

	gone := k.Run("gone", "shop:read", "shop:pay")
	gone.Sub("helper", "shop:read /docs/**").Get("http://shop.test/docs/a").WantOK()
	gone.Get("http://shop.test/staff/1").Want(problem.Constraint, "")
	for _, approve := range []bool{true, false} {
		reply := make(chan Reply)
		go func() {
			reply <- gone.Post("http://shop.test/payments", jsonType, fmt.Sprintf(`{"total": 70, "memo": "%t"}`, approve))
		}()
		ap := awaitApproval(k, 1)
		Check(k.Do("alice", api.Answer{Approval: ap.ID, Fingerprint: ap.Fingerprint, Approve: approve}))
		if r := <-reply; r.OK() != approve {
			t.Fatalf("got %q, %v", r.Text, r.Err)
		}
	}
	Check(v.sign(key, "kind", "revocation", "agent", "gone"))
	Check(k.Do("alice", api.Revocation{Grant: standing(k, "idle")}))
	if k.Do("bob", api.Revocation{Agent: "bot"}) == nil {
		t.Fatal("bob revoked alice's agent")
	}
	for _, which := range []string{admin.LogKey, admin.SecretsKey, admin.OIDCKey, admin.AuthorityKey} {
		Check(admin.RotateKey(k.Config.Home, which, "", k.Now()))
	}
	Eventually(t, "the keys are taken up", func() bool { return k.As("alice").Server.LogKey != first })
	Check(acknowledge(k, "alice"))
	export := k.Export()
	k.Stop()
	db := Must(sql.Open("sqlite", k.Config.Home.Server("behalf.db")))
	Must(db.Exec(`PRAGMA wal_checkpoint(TRUNCATE)`))
	Check(db.Close())
	for _, pattern := range []string{"*.lock", "behalf.db-*"} {
		for _, name := range Must(filepath.Glob(k.Config.Home.Server(pattern))) {
			Check(os.Remove(name))
		}
	}
	Check(durable.Write(filepath.Join(fixture, "log.key"), []byte(first+"\n")))
	for name, dir := range map[string]string{"home.zip": string(k.Config.Home), "export.zip": export} {
		f := Must(os.Create(filepath.Join(fixture, name)))
		w := zip.NewWriter(f)
		Check(w.AddFS(os.DirFS(dir)))
		Check(w.Close())
		Check(f.Close())
	}
}

// unpackHome copies files to a new folder, for their owner alone.
func unpackHome(t *testing.T, files fs.FS) home.Home {
	dir := t.TempDir()
	Check(os.CopyFS(dir, files))
	Check(filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error { return os.Chmod(path, 0o700) }))
	return home.Home(dir)
}

func unpackFixture(t *testing.T, name string) home.Home {
	r := Must(zip.OpenReader(filepath.Join(fixture, name)))
	defer r.Close()
	return unpackHome(t, r)
}

func TestFormat1(t *testing.T) {
	t.Parallel()
	export := string(unpackFixture(t, "export.zip"))
	audit := authority.Audit{Key: strings.TrimSpace(string(Must(os.ReadFile(filepath.Join(fixture, "log.key")))))}
	Must(Audit(export, audit))
	for _, typ := range []string{entry.PolicySigned, entry.PolicyRenewed, entry.SecretSet, entry.GrantRevoked, entry.AgentRotated, entry.AgentRevoked,
		entry.ApprovalGiven, entry.ApprovalDenied, entry.RequestDenied, entry.ServerRotated, entry.LogRestored} {
		if len(ReadEntries(export, typ)) == 0 {
			t.Errorf("the fixture has no %s", typ)
		}
	}
	for _, kind := range []string{"SQLite", "PostgreSQL"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			h, at := unpackFixture(t, "home.zip"), fixtureTime().Add(10*time.Minute)
			if kind == "PostgreSQL" {
				Must(admin.Move(t.Context(), h, Must(postgres.For(t).NewDatabase()), at))
			}
			k := Reopen(t, h, at)
			var agents []api.Agent
			Check(k.As("alice").Get(t.Context(), "/v1/agents", &agents))
			byName := map[string]api.Agent{}
			for _, a := range agents {
				byName[a.Name] = a
			}
			if len(byName["bot"].Grants) != 1 || byName["gone"].State != "revoked" || byName["idle"].State != "idle" || len(byName["idle"].Grants) != 0 {
				t.Fatalf("the agents are %+v", agents)
			}
			wantHistory(t, k, byName["bot"].Grants[0].ID)
			Must(Audit(k.Export(), audit))
		})
	}
}
