//go:build unix

package server_test

import (
	"archive/zip"
	"bytes"
	"crypto/x509"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/audit"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file holds the present code to what the first release stored. The files are never made again.

const release1 = "testdata/release-1"

// A releasedLog names a folder of release1, which has what one server stored.
type releasedLog string

const (
	mainLog     releasedLog = "main"
	partnerLog  releasedLog = "partner"
	hardwareLog releasedLog = "hardware"
)

func releasedLogs() []releasedLog { return []releasedLog{mainLog, partnerLog, hardwareLog} }

func (l releasedLog) read(name string) []byte {
	return Must(os.ReadFile(filepath.Join(release1, string(l), name)))
}

// unpack returns a new folder with the files of a zip archive.
func (l releasedLog) unpack(t *testing.T, name string) string {
	archive := l.read(name)
	return string(unpackHome(t, Must(zip.NewReader(bytes.NewReader(archive), int64(len(archive))))))
}

// audit replays an export under the log's first key, and returns the fields of the auditor's summary.
func (l releasedLog) audit(t *testing.T, export string) (summary map[string]any) {
	t.Helper()
	config := audit.Config{Key: strings.TrimSpace(string(l.read("log.key")))}
	if l == hardwareLog {
		config.TestRoot = Must(x509.ParseCertificate(l.read("root.der")))
	}
	found, err := Audit(export, config)
	if err != nil {
		t.Fatalf("auditing the log %s: %v", l, err)
	}
	Check(json.Unmarshal(Must(json.Marshal(found)), &summary))
	return summary
}

func entryLines(export string) []byte {
	return Must(os.ReadFile(filepath.Join(export, ledger.EntriesFile)))
}

// minuteAfter returns a time at which the grants that stood at the end of an export still stand.
func minuteAfter(export string) time.Time {
	entries := ReadEntries(export)
	return entries[len(entries)-1].Time.Add(time.Minute)
}

func TestRelease1ExportsPassTheAudit(t *testing.T) {
	t.Parallel()
	for _, log := range releasedLogs() {
		t.Run(string(log), func(t *testing.T) {
			t.Parallel()
			got := log.audit(t, log.unpack(t, "export.zip"))

			// The counts show that the auditor has checked as much as that release's auditor did.
			var released map[string]any
			Check(json.Unmarshal(log.read("findings.json"), &released))
			for field, want := range released {
				if !reflect.DeepEqual(got[field], want) {
					t.Errorf("the audit's %s is %v, and was %v", field, got[field], want)
				}
			}
		})
	}
}

func TestRelease1ExportsHoldEveryTypeOfEntry(t *testing.T) {
	t.Parallel()
	types := map[string]bool{}
	var hasPartner, hasEnforcer bool
	for _, log := range releasedLogs() {
		for line := range bytes.Lines(entryLines(log.unpack(t, "export.zip"))) {
			var e entry.Entry
			if err := codec.UnmarshalExact(bytes.TrimSuffix(line, []byte("\n")), &e); err != nil {
				t.Fatalf("%v: %s", err, line)
			}
			types[e.Type] = true
			hasPartner = hasPartner || e.Partner != ""
			hasEnforcer = hasEnforcer || e.Enforcer != ""
		}
	}
	if !hasPartner || !hasEnforcer {
		t.Errorf("a partner has entries: %t; an enforcer has entries: %t", hasPartner, hasEnforcer)
	}

	want := strings.Fields(string(Must(os.ReadFile(filepath.Join(release1, "types.txt")))))
	slices.Sort(want)
	if got := slices.Sorted(maps.Keys(types)); len(want) != 52 || !slices.Equal(got, want) {
		t.Errorf("the exports have the types\n%v\nand the release had\n%v", got, want)
	}
	for _, name := range want {
		if !slices.Contains(entry.Types(), name) {
			t.Errorf("the type %s is gone", name)
		}
	}
}

func TestRelease1HomeOpens(t *testing.T) {
	t.Parallel()
	wantReleasedHome(t, home.Home(mainLog.unpack(t, "home.zip")), mainLog.unpack(t, "export.zip"))
}

func TestRelease1BackupRestores(t *testing.T) {
	t.Parallel()
	export := mainLog.unpack(t, "export.zip")
	backup := mainLog.unpack(t, "backup.zip")
	restored := home.Home(t.TempDir())
	if _, err := admin.Restore(t.Context(), backup, restored, KeyServices(), "", minuteAfter(export)); err != nil {
		t.Fatal(err)
	}
	wantReleasedHome(t, restored, export)
}

// wantReleasedHome serves from a home, and checks that the home has the state and the log that the release left.
func wantReleasedHome(t *testing.T, h home.Home, releasedExport string) {
	t.Helper()
	k := Reopen(t, h, minuteAfter(releasedExport))

	var listed []api.Agent
	Check(k.As("alice").Get(t.Context(), "/v1/agents", &listed))
	agents := map[string]api.Agent{}
	for _, agent := range listed {
		agents[agent.Name] = agent
	}
	if len(agents["bot"].Grants) != 1 || len(agents["idle"].Grants) != 0 || agents["gone"].State != "revoked" {
		t.Fatalf("the agents are %+v", listed)
	}
	// This takes the agent's rotated key, its standing grant and the tool's sealed secret.
	wantHistory(t, k, agents["bot"].Grants[0].ID)

	// The release spent the first of this agent's two uses, under another grant.
	metered := k.Run("metered", "shop:read")
	metered.Get("/docs/a").WantOK()
	metered.Get("/docs/a").Want(problem.RateLimited, "allowed 2 calls")

	export := k.Export()
	mainLog.audit(t, export)
	if !bytes.HasPrefix(entryLines(export), entryLines(releasedExport)) {
		t.Error("the log does not begin with the entries that the release exported")
	}
}
