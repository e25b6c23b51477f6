//go:build unix

package server_test

import (
	"bytes"
	"database/sql"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/ext/archive"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func wantWords(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v, want the words %q and no password", err, words)
	}
}

// withHistory gives a kit the agent bot, whose standing grant it returns, the revoked agent gone, and an archive.
func withHistory(k *Kit) string {
	id := standing(k, "bot")
	k.Run("gone", "shop:read").Get("/docs/a").WantOK()
	Check(k.Do("alice", api.Revocation{Agent: "gone"}))
	k.Export() // which signs a checkpoint
	Check(admin.Archive(k.T.Context(), k.Config.Home, KeyServices(), archive.Destination{Place: k.T.TempDir()}, k.Now(), func(*store.Archive) {}))
	return id
}

func wantHistory(t *testing.T, k *Kit, id string) {
	t.Helper()
	Must(k.StartRun("bot", id)).Get("http://shop.test/docs/a").WantOK()
	if got := k.Upstream.Last().Header.Get("Authorization"); got != "Bearer "+Token {
		t.Errorf("the tool got %q", got)
	}
	if err := errOf(k.Grant("alice", "gone", "", time.Hour, "shop:read")); err == nil || !strings.Contains(err.Error(), "revoked") {
		t.Errorf("a grant to a revoked agent gave %v", err)
	}
	k.Export()
}

func withPassword(dbURL string) string {
	return strings.Replace(dbURL, "behalf@", "behalf:hunter2@", 1)
}

func TestBackUpUnderLoadAndRestore(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"SQLite", "PostgreSQL"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			database := func() string { return "" }
			if kind == "PostgreSQL" {
				pg := postgres.For(t)
				database = func() string { return withPassword(Must(pg.NewDatabase())) }
			}
			k := New(t, func(c *server.Config) { c.DB = database() })
			id, dir, busy := withHistory(k), filepath.Join(t.TempDir(), "backup"), k
			if k.Config.DB != "" {
				busy = k.Node()
			}
			allowed, stop := load(busy.Run("busy", "shop:read"))
			Eventually(t, "there is load", func() bool { return allowed.Load() > 50 })
			b := Must(admin.BackUp(t.Context(), k.Config.Home, KeyServices(), dir, k.Now()))
			if failures := stop(); len(failures) > 0 || len(b.ArchivePlaces()) != 1 || len(b.Holders) != 0 || b.Entries < 50 {
				t.Errorf("got %+v, and the failures %v", b, failures)
			}
			if b.Files["log.db-wal"] != "" {
				t.Error("the log is not one file")
			}
			if settings := Must(os.ReadFile(filepath.Join(dir, "server", "server.json"))); bytes.Contains(settings, []byte("postgres")) {
				t.Error("the backup names the database")
			}
			wantWords(t, errOf(admin.BackUp(t.Context(), k.Config.Home, KeyServices(), dir, k.Now())), "name a new folder")
			wantWords(t, errOf(admin.BackUp(t.Context(), k.Config.Home, KeyServices(), k.Config.Home.Path("in"), k.Now())), "in the home")
			wantWords(t, errOf(admin.Restore(t.Context(), dir, k.Config.Home, KeyServices(), "", k.Now())), "not empty")
			h := home.Home(t.TempDir())
			if k.Config.DB != "" {
				wantWords(t, errOf(admin.Restore(t.Context(), dir, h, KeyServices(), k.Config.DB, k.Now())), "already holds a log")
			}

			seen := t.TempDir()
			fill(k, 1)
			k.Export()
			Check(observe(k, seen))
			Must(admin.Restore(t.Context(), dir, h, KeyServices(), database(), k.Now()))
			restored := Reopen(t, h, k.Now())
			if restored.Server.Store().Shared() != (k.Config.DB != "") {
				t.Error("the restored home uses the other database")
			}
			if err := observe(restored, seen); !problem.Is(err, problem.Forbidden) {
				t.Errorf("a witness of the lost entries said %v", err)
			}
			Check(acknowledge(restored, "alice"))
			Check(observe(restored, seen))
			wantHistory(t, restored, id)
		})
	}
}

func TestADamagedLogIsNotCopied(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Stop()
	for statement, words := range map[string]string{
		`UPDATE entries SET body = x'00' WHERE idx = 1`: "entry 1 is damaged",
		`DELETE FROM entries WHERE idx = 1`:             "entry 1 is missing",
		`UPDATE records SET body = x'00'`:               "a record of entry",
		`UPDATE checkpoints SET note = x'00'`:           "checkpoint",
		`UPDATE head SET size = 2`:                      "head",
	} {
		h, dir := copyOfHome(t, k.Config.Home), filepath.Join(t.TempDir(), "backup")
		db := Must(sql.Open("sqlite", h.Server("behalf.db")))
		Must(db.Exec(statement))
		Check(db.Close())
		wantWords(t, errOf(admin.BackUp(t.Context(), h, KeyServices(), dir, k.Now())), words)
		if _, err := os.Stat(dir); err == nil {
			t.Error("a failed backup left its folder")
		}
	}
}

func copyOfHome(t *testing.T, h home.Home) home.Home { return unpackHome(t, os.DirFS(string(h))) }

func TestMove(t *testing.T) {
	t.Parallel()
	pg, k := postgres.For(t), New(t)
	id, db, other := withHistory(k), withPassword(Must(pg.NewDatabase())), withPassword(Must(pg.NewDatabase()))
	move := func(h home.Home, db string) error {
		return errOf(admin.Move(t.Context(), h, KeyServices(), db, k.Now()))
	}
	if err := move(k.Config.Home, db); !errors.Is(err, home.ErrRunning) {
		t.Errorf("beside a running server: %v", err)
	}
	k.Stop()
	New(t, func(c *server.Config) { c.DB = other })
	wantWords(t, move(k.Config.Home, other), "holds another log")
	wantWords(t, move(k.Config.Home, strings.Replace(db, "/log", "/absent", 1)), "does not exist")

	// Three nodes start at once, of which two share a home. A fourth has gone its own way.
	homes, strayed := []home.Home{k.Config.Home, k.Config.Home, copyOfHome(t, k.Config.Home)}, copyOfHome(t, k.Config.Home)
	var said [3]bytes.Buffer
	var wg sync.WaitGroup
	for i, h := range homes {
		wg.Go(func() {
			Check(Must(server.Open(t.Context(), server.Config{Home: h, Integrations: Integrations(), DB: db, Log: slog.New(slog.NewTextHandler(&said[i], nil))})).Close())
		})
	}
	wg.Wait()
	all := said[0].String() + said[1].String() + said[2].String()
	if strings.Count(all, `"moved the log"`) != 1 || strings.Count(all, "log already") != 1 || strings.Contains(all, "hunter2") {
		t.Errorf("the nodes said:\n%s", all)
	}
	if a, b := Must(admin.Keys(homes[0]))[admin.OIDCKey], Must(admin.Keys(homes[2]))[admin.OIDCKey]; (a == "") == (b == "") {
		t.Errorf("the OIDC keys are %q and %q, and only the mover should make one", a, b)
	}
	if files := Must(filepath.Glob(k.Config.Home.Server("behalf.db*"))); len(files) == 0 || strings.Count(strings.Join(files, " "), ".moved-") != len(files) {
		t.Errorf("the home has %v", files)
	}
	if err := move(k.Config.Home, db); !errors.Is(err, admin.ErrNoFile) {
		t.Errorf("a second move: %v", err)
	}
	k.Start()
	wantHistory(t, k, id)
	Reopen(t, strayed, k.Now()).Stop()
	wantWords(t, move(strayed, db), "holds another log")
}
