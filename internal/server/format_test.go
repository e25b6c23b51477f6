//go:build unix

package server_test

import (
	"archive/zip"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/audit"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// The first release wrote this fixture, and nothing writes it again.
const fixture = "testdata/format-1"

// fixtureTime is when the fixture's clock starts. Its readers set theirs by it, so nothing in it ever expires.
func fixtureTime() time.Time { return time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC) }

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
	checks := audit.Config{Key: strings.TrimSpace(string(Must(os.ReadFile(filepath.Join(fixture, "log.key")))))}
	Must(Audit(export, checks))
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
				Must(admin.Move(t.Context(), h, KeyServices(), Must(postgres.For(t).NewDatabase()), at))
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
			Must(Audit(k.Export(), checks))
		})
	}
}
