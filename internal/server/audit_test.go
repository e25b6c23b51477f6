package server_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/authority/audit"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// A forger is a dishonest server: it has the log's key, and signs whatever entries it likes.
type forger struct {
	k       *Kit
	signer  *checkpoint.Signer
	entries []*entry.Entry
}

func newForger(k *Kit) *forger {
	var settings struct {
		LogKey string `json:"log_key"`
	}
	Check(json.Unmarshal(Must(os.ReadFile(k.Config.Home.Server("server.json"))), &settings))
	key := Must(keys.Ring{Dir: k.Config.Home.Server()}.Open(settings.LogKey))
	f := &forger{k: k, signer: Must(checkpoint.NewSigner(checkpoint.OriginOf(k.As("alice").Server.LogKey), key))}
	Check(ledger.Folder{FS: os.DirFS(k.Export())}.Scan(k.T.Context(), 0, ledger.End, true, func(s *ledger.Stored) error {
		f.entries = append(f.entries, Must(s.Decode()))
		return nil
	}))
	return f
}

func clone(e *entry.Entry) *entry.Entry {
	return Must((&ledger.Stored{Body: Must(codec.Marshal(e)), Records: slices.Clone(e.Records)}).Decode())
}

// upTo returns a copy of the log that ends with the last entry of a type that match picks.
func (f *forger) upTo(typ string, match ...func(*entry.Entry) bool) (log []*entry.Entry, last *entry.Entry) {
	for i, e := range slices.Backward(f.entries) {
		if e.Type == typ && (len(match) == 0 || match[0](e)) {
			last = clone(e)
			return append(slices.Clone(f.entries[:i]), last), last
		}
	}
	panic("the log has no such " + typ)
}

func (f *forger) sign(log []*entry.Entry) string {
	var entries, records bytes.Buffer
	var hashes []tlog.Hash
	reader := tlog.HashReaderFunc(func(indexes []int64) (found []tlog.Hash, _ error) {
		for _, i := range indexes {
			found = append(found, hashes[i])
		}
		return found, nil
	})
	for i, e := range log {
		e := *e
		e.Index = int64(i)
		line := Must(codec.Marshal(e))
		hashes = append(hashes, Must(tlog.StoredHashes(e.Index, line, reader))...)
		fmt.Fprintf(&entries, "%s\n", line)
		for _, r := range e.Records {
			r.Entry = e.Index
			fmt.Fprintf(&records, "%s\n", Must(codec.Marshal(r)))
		}
	}
	root, dir := Must(tlog.TreeHash(int64(len(log)), reader)), f.k.T.TempDir()
	signedNote := Must(note.Sign(&note.Note{Text: fmt.Sprintf("%s\n%d\n%s\n", f.signer.Name(), len(log), root)}, f.signer))
	for name, content := range map[string][]byte{ledger.EntriesFile: entries.Bytes(), ledger.RecordsFile: records.Bytes(), ledger.CheckpointFile: signedNote} {
		Check(os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return dir
}

func (f *forger) audit(log []*entry.Entry) (*audit.Summary, error) {
	return Audit(f.sign(log), audit.Config{Key: f.signer.VerifierKey(), TestRoot: f.k.Config.TestRoot})
}

// caught checks that the tree is sound, and that the audit names the last entry.
func (f *forger) caught(what string, log []*entry.Entry, check, words string) {
	f.k.T.Helper()
	Must(ledger.Verify(f.k.T.Context(), ledger.Folder{FS: os.DirFS(f.sign(log))}, f.signer.VerifierKey(), ledger.Checks{}))
	_, err := f.audit(log)
	if b, ok := errors.AsType[*audit.Breach](err); !ok || b.Entry != int64(len(log)-1) || b.Check != check || !strings.Contains(b.Cause, words) {
		f.k.T.Errorf("%s, as entry %d: got %v", what, len(log)-1, err)
	}
}

func rerecord(e *entry.Entry, hash *string, old, replacement string) {
	data := bytes.Replace(e.Record(*hash), []byte(old), []byte(replacement), 1)
	e.Records = slices.DeleteFunc(e.Records, func(r entry.Record) bool { return r.Hash == *hash })
	*hash = e.Attach(data)
}

// busyDay leaves a log with most kinds of entry.
func busyDay(t *testing.T) *Kit {
	k := New(t)
	k.Edit(policy.MatrixFile, "Payments over 50.", "Payments over 50.\n    uses: 3")
	Check(k.Do("alice", api.Renewal{Policy: k.As("alice").Server.Policy.Hash}))
	a := k.Run("bot", "shop:read /docs/**", "shop:read /staff/**", "shop:pay")
	a.Get("/docs/a").WantOK()
	a.Get("/staff/1").Want(problem.Constraint, "off limits")
	a.Get("/other").Want(problem.OutOfScope, "")
	(<-pay(t.Context(), a, 5)).WantOK()
	held := pay(t.Context(), a, 100)
	Check(k.Do("alice", yes(awaitApproval(k, 1))))
	(<-held).WantOK()
	a.Sub("helper", "shop:read /docs/**").Get("/docs/b").WantOK()
	Check(k.Do("alice", api.Revocation{Agent: "bot"}))
	return k
}

func on(resource string) func(*entry.Entry) bool {
	return func(e *entry.Entry) bool { return e.Resource == resource }
}

func TestADishonestServerIsCaught(t *testing.T) {
	t.Parallel()
	k := busyDay(t)
	f := newForger(k)
	if got := Must(f.audit(f.entries)); got.Policies != 2 || got.Grants != 2 || got.Decisions != 7 || got.SignOffs != 7 || len(got.Founders) != 1 {
		t.Errorf("of the honest log: %+v", got)
	}
	stranger := Must(k.Signer("mallory").Sign("")).SSH
	byPerson := func(e *entry.Entry) bool { return e.SignOff != nil }
	small := func(e *entry.Entry) bool { return e.Action == "pay" && e.Approval == "" }
	approved := func(e *entry.Entry) bool { return e.Approval != "" }
	for _, c := range []struct {
		what, typ    string
		match        func(*entry.Entry) bool
		forge        func(*entry.Entry)
		check, words string
	}{
		{"a request without a grant", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.Grant = "000000000000" }, "grant", "no such grant"},
		{"a request outside its grant", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.Resource = "/other" }, "decision", "out_of_scope"},
		{"a request against the catalog", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.Resource = "/staff/1" }, "decision", "no-staff-files"},
		{"a denial turned round", entry.RequestDenied, on("/staff/1"), func(e *entry.Entry) { e.Type, e.Code = entry.RequestAllowed, "" }, "decision", "no-staff-files"},
		{"a denial for no reason", entry.RequestDenied, on("/other"), func(e *entry.Entry) { e.Resource = "/docs/a" }, "decision", "it is allowed"},
		{"a payment called a read", entry.RequestAllowed, small, func(e *entry.Entry) { e.Action = "read" }, "decision", "reads the request as shop:pay"},
		{"a payment called housekeeping", entry.RequestAllowed, small, func(e *entry.Entry) { e.Housekeeping = true }, "decision", "no housekeeping"},
		{"a payment over the cap", entry.RequestAllowed, small, func(e *entry.Entry) { rerecord(e, &e.Args, `"total":5`, `"total":900`) }, "decision", "spending-cap"},
		{"a payment that nobody approved", entry.RequestAllowed, small, func(e *entry.Entry) { rerecord(e, &e.Args, `"total":5`, `"total":90`) }, "approval", "needs one"},
		{"a payment with no arguments", entry.RequestAllowed, small, func(e *entry.Entry) { e.Args, e.Records = "", nil }, "decision", "does not record"},
		{"a payment that is not counted", entry.RequestAllowed, small, func(e *entry.Entry) { e.Meters = nil }, "decision", "limits"},
		{"another payment than was approved", entry.RequestAllowed, approved, func(e *entry.Entry) { e.Body = codec.Hash(nil) }, "approval", "were shown"},
		{"another amount than was approved", entry.RequestAllowed, approved, func(e *entry.Entry) { rerecord(e, &e.Args, `"total":100`, `"total":499`) }, "approval", "were shown"},
		{"other content than was approved, erased", entry.RequestHeld, nil, func(e *entry.Entry) { e.Records, e.Content = nil, codec.Hash(nil) }, "approval", "for this request"},
		{"a lease for another tool", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.Type, e.Tool = entry.LeaseIssued, "blog" }, "grant", "nothing on the tool"},
		{"a lease that the policy lacks", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.Type, e.Form = entry.LeaseIssued, "jwt" }, "decision", "no lease"},
		{"a revocation that misses", entry.AgentRevoked, nil, func(e *entry.Entry) { e.Identifier += "0" }, "grant", "other than what was signed"},
		{"a challenge from the future", entry.RunAdmitted, nil, func(e *entry.Entry) { e.Time = e.Time.Add(-45 * time.Second) }, "admission", "no open challenge"},
		{"a request after its receipt", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.Time = e.Time.Add(2 * time.Minute) }, "admission", "receipt expired"},
		{"a request in another's name", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.Person = "bob" }, "grant", "from alice"},
		{"a request under older rules", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.Matrix = f.entries[0].Matrix }, "policy", "in force"},
		{"a misleading story", entry.RequestAllowed, on("/docs/a"), func(e *entry.Entry) { e.RestsOn.Grant-- }, "decision", "rests on"},

		{"a sign-off by a stranger", entry.GrantIssued, byPerson, func(e *entry.Entry) { e.SignOff.SSH = stranger }, "signoff", "belongs to nobody"},
		{"a widened statement", entry.GrantIssued, byPerson, func(e *entry.Entry) {
			e.SignOff.Statement = strings.Replace(e.SignOff.Statement, "shop:pay", "shop:write", 1)
		}, "signoff", "signature"},
		{"no sign-off", entry.GrantIssued, byPerson, func(e *entry.Entry) { e.SignOff = nil }, "signoff", "none"},
		{"a touch that never was", entry.GrantIssued, byPerson, func(e *entry.Entry) { e.SignOff.Presence = true }, "signoff", "presence"},
		{"a sign-off kept for later", entry.GrantIssued, byPerson, func(e *entry.Entry) { e.Time = e.Time.Add(20 * time.Minute) }, "signoff", "old"},
		{"a grant put in another's name", entry.GrantIssued, byPerson, func(e *entry.Entry) { e.Person = "bob" }, "signoff", "by alice"},
		{"a widened delegation", entry.GrantIssued, nil, func(e *entry.Entry) {
			e.Delegation.Statement = strings.Replace(e.Delegation.Statement, "/docs/**", "/staff/**", 1)
		}, "grant", "sign"},
		{"an approval by a developer", entry.ApprovalGiven, nil, func(e *entry.Entry) {
			e.By, e.SignOff = "bob", Must(k.Signer("bob").Sign(e.SignOff.Statement))
		}, "approval", "no request waits"},
		{"a revocation in a person's name", entry.AgentRevoked, nil, func(e *entry.Entry) { e.SignOff = nil }, "signoff", "none"},

		{"a policy with another catalog", entry.PolicySigned, nil, func(e *entry.Entry) {
			hash := e.Files[policy.CatalogFile]
			rerecord(e, &hash, "500", "900")
			e.Files[policy.CatalogFile] = hash
		}, "policy", "not those that were signed"},
		{"a policy by a developer", entry.PolicySigned, nil, func(e *entry.Entry) {
			e.Person, e.SignOff = "bob", Must(k.Signer("bob").Sign(e.SignOff.Statement))
		}, "policy", "only an owner"},
		{"a secret sent elsewhere", entry.SecretSet, nil, func(e *entry.Entry) { e.Destinations = []string{"https://evil.test"} }, "secret", "elsewhere"},

		{"an overstated assurance", entry.RunAdmitted, nil, func(e *entry.Entry) { e.Assurance = "attested" }, "admission", "worth the assurance software"},
		{"a long receipt", entry.RunAdmitted, nil, func(e *entry.Entry) { e.Expires = e.Expires.Add(time.Minute) }, "admission", "lasts longer"},
		{"an old application", entry.RunAdmitted, nil, func(e *entry.Entry) { e.Time = e.Time.Add(45 * time.Second) }, "admission", "no open challenge"},
		{"an isolation that was not claimed", entry.RunAdmitted, nil, func(e *entry.Entry) { rerecord(e, &e.Evidence, `"isolated":false`, `"isolated":true`) }, "admission", "did not sign"},
	} {
		match := c.match
		if match == nil {
			match = func(*entry.Entry) bool { return true }
		}
		log, e := f.upTo(c.typ, match)
		c.forge(e)
		f.caught(c.what, log, c.check, c.words)
	}

	again := func(after string, typ string, match ...func(*entry.Entry) bool) []*entry.Entry {
		log, last := f.upTo(after, match...)
		_, e := f.upTo(typ, match...)
		e.Time = last.Time
		return append(log, e)
	}
	f.caught("a request after its revocation", again(entry.AgentRevoked, entry.RequestAllowed), "grant", "was revoked by alice")
	f.caught("an approval used twice", again(entry.RequestAllowed, entry.RequestAllowed, approved), "decision", "limits")
	f.caught("a renewal used twice", again(entry.PolicyRenewed, entry.PolicyRenewed), "signoff", "has used it")
	log, _ := f.upTo(entry.AgentEnrolled)
	f.caught("an agent that nobody enrolled", log, "identity", "neither a ticket nor a grant")

	// Erasing what a rule read hides a breach of it, and the report says how often.
	log, e := f.upTo(entry.RequestAllowed, small)
	if e.Records = nil; Must(f.audit(log)).Unjudged != 1 {
		t.Error("the erased arguments are not reported")
	}
	log, e = f.upTo(entry.RequestAllowed, on("/docs/a"))
	if e.Time = e.Time.Add(-time.Second); Must(f.audit(log)).FirstBackdated != e.Index {
		t.Error("the backdated entry is not reported")
	}

	// A second history is sound by itself.
	log, e = f.upTo(entry.RequestAllowed, on("/docs/a"))
	first := string(Must(os.ReadFile(filepath.Join(f.sign(log), ledger.CheckpointFile))))
	Must(Audit(f.sign(f.entries), audit.Config{Key: f.signer.VerifierKey(), Earlier: []string{first}}))
	e.Resource = "/docs/z"
	for words, second := range map[string][]*entry.Entry{"two histories": log, "rolled back": log[:3]} {
		Must(f.audit(second))
		if _, err := Audit(f.sign(second), audit.Config{Key: f.signer.VerifierKey(), Earlier: []string{first}}); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("want %q, got %v", words, err)
		}
	}
}

func TestNoEntryBreaksTheAuditor(t *testing.T) {
	t.Parallel()
	f := newForger(busyDay(t))
	random, breaches := rand.New(rand.NewPCG(1, 2)), 0
	for range 300 {
		log := slices.Clone(f.entries)
		i, other := random.IntN(len(log)), clone(log[random.IntN(len(log))])
		log[i] = clone(log[i])
		fields, from := reflect.ValueOf(log[i]).Elem(), reflect.ValueOf(other).Elem()
		for changed, tries := 0, 0; changed < 2 && tries < 1000; tries++ {
			if n := random.IntN(fields.NumField()); !reflect.DeepEqual(fields.Field(n).Interface(), from.Field(n).Interface()) {
				fields.Field(n).Set(from.Field(n))
				changed++
			}
		}
		dir := f.sign(log)
		if _, err := Audit(dir, audit.Config{Key: f.signer.VerifierKey()}); err != nil {
			breaches++
		}
		story.Tell(t.Context(), ledger.Folder{FS: os.DirFS(dir)}, int64(i))
	}
	if breaches < 150 {
		t.Errorf("only %d changes were noticed", breaches)
	}
}

func TestEvidenceAndLoginsAreCheckedOffline(t *testing.T) {
	t.Parallel()
	root := hardware.NewRoot()
	k := New(t, trusting(root))
	k.Edit(policy.MatrixFile, "", hardware.Block(root.PEM(), fmt.Sprintf("a: {kind: nitro, agents: [bot], allow: [{pcr0: %q}]}", image(1))))
	o := k.Okta("")
	k.Through("erin", o, o.Add("erin@acme.test", "Security"))
	grantID := Must(k.Grant("erin", "bot", "", time.Hour, "shop:launch"))
	launch(Must(k.StartRun("bot", grantID, onNitro(root)))).WantOK()

	f := newForger(k)
	if got := Must(f.audit(f.entries)); got.Evidence == 0 || len(got.IdPKeys) != 1 {
		t.Errorf("got %+v", got)
	}
	log, e := f.upTo(entry.RunAdmitted)
	var record map[string]any
	Check(json.Unmarshal(e.Record(e.Evidence), &record))
	record["evidence"] = attest.Evidence{Kind: attest.Nitro, Files: map[string][]byte{attest.NitroDocument: Must(hardware.Nitro{Root: hardware.NewRoot(), Image: 1}.Attest(nil, nil, nil))}}
	e.Records = nil
	e.Evidence = e.Attach(Must(codec.Marshal(record)))
	f.caught("evidence under the server's own root", log, "admission", "evidence is refused")
	log, e = f.upTo(entry.PersonIdentified)
	e.Groups = append(e.Groups, "Engineering")
	f.caught("a group that the login did not show", log, "signoff", "groups")

	// The log alone cannot say whose key signed a login.
	export, checks := f.sign(f.entries), audit.Config{Key: f.signer.VerifierKey(), TestRoot: root.Certificate, IdPKeys: []jwt.Key{o.Keys[0].Public()}}
	if got := Must(Audit(export, checks)); len(got.IdPKeys) != 0 {
		t.Errorf("got %+v", got)
	}
	checks.IdPKeys = k.KeySet().Keys
	if _, err := Audit(export, checks); err == nil || !strings.Contains(err.Error(), "not among the IdP's") {
		t.Errorf("got %v", err)
	}
}

func onNitro(root *hardware.Root) func(*run.Config) {
	return func(c *run.Config) { c.Machine = measure.Machine{NSM: hardware.Nitro{Root: root, Image: 1}.Attest} }
}

func TestAPolicyCanRequireASigstoreBundle(t *testing.T) {
	t.Parallel()
	k, first, second := New(t), NewCosigner(), NewCosigner()
	by := func(c Cosigner, files policy.Files) []byte { return c.Sign(files.Sums(), nil) }
	files := k.Draft(policy.MatrixFile, "", first.Block())
	WantProblem(t, k.Sign("alice", files), problem.Forbidden, "need a Sigstore bundle")
	WantProblem(t, k.Sign("alice", files, by(first, k.Files)), problem.Forbidden, "does not verify")
	Check(k.Sign("alice", files, by(first, files)))
	Check(k.Do("alice", api.Renewal{Policy: k.As("alice").Server.Policy.Hash}))

	WantProblem(t, k.Sign("alice", k.Draft(policy.MatrixFile, first.Block(), "")), problem.Forbidden, "need a Sigstore bundle")
	files = k.Draft(policy.MatrixFile, first.Block(), second.Block())
	WantProblem(t, k.Sign("alice", files, by(second, files)), problem.Forbidden, "does not verify")
	Check(k.Sign("alice", files, by(second, files), by(first, files)))

	f := newForger(k)
	log, e := f.upTo(entry.PolicySigned)
	e.Records = slices.DeleteFunc(e.Records, func(r entry.Record) bool { return r.Hash == e.Bundles[1] })
	e.Bundles = e.Bundles[:1]
	f.caught("a policy without its bundle", log, "policy", "Sigstore")
}

func TestErasingExcusesOnlyTheRulesThatReadArguments(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Edit(policy.MatrixFile, "to_number(input.args.total) <= 50", "never")
	held := pay(t.Context(), k.Run("bot", "shop:pay"), 5)
	Check(k.Do("alice", yes(awaitApproval(k, 1))))
	(<-held).WantOK()
	f := newForger(k)
	log, e := f.upTo(entry.RequestAllowed)
	e.Records = nil
	Must(f.audit(log))
	e.Approval, e.Fingerprint, e.RestsOn.Held = "", "", 0
	f.caught("a payment that nobody approved", log, "approval", "needs one")
}

func TestTheAuditAllowsForWhatTheServerHasForgotten(t *testing.T) {
	t.Parallel()
	k := New(t)
	Must(k.RunFor("alice", "bot", time.Minute, "shop:read").SubUnder(run.Delegation{Agent: "helper", Scope: Scopes("shop:read")}))
	helper := Must(keys.ParseHistory(k.Entries(entry.AgentEnrolled)[1].History))
	Check(k.Do("alice", api.Revocation{Agent: "helper"}))
	k.Stop()
	k.Advance(70 * time.Minute)
	k.Start()
	k.Run("other", "shop:read").Sub("helper", "shop:read").Get("/docs/a").WantOK()
	terms := grant.Terms{Agent: "again", Identifier: helper.Identifier(), Scope: Scopes("shop:read"), Expires: k.Now().Add(time.Minute).UTC()}
	Must(k.As("bob").Change(t.Context(), terms, api.Enrolment{History: keys.FormatHistory(helper)}))
	k.Export()
}

func TestAToolCannotSpoilTheAudit(t *testing.T) {
	t.Parallel()
	k := New(t)
	tool := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for _, method := range []string{"tasks", "tasks/" + strings.Repeat("é", 80), "connect", "resources/read"} {
			fmt.Fprintf(w, `data: {"jsonrpc":"2.0","id":9,"method":%q}`+"\n\n", method)
		}
		fmt.Fprint(w, `data: {"jsonrpc":"2.0","id":1,"result":{}}`+"\n\n")
	}))
	defer tool.Close()
	k.Edit(policy.ToolsFile, "", "  desk: {kind: mcp, host: desk.test, upstream: '"+tool.URL+"'}\n")
	k.Run("bot", "desk:*").Post("https://desk.test/mcp", jsonType, `{"jsonrpc":"2.0","id":1,"method":"ping"}`, "Accept: application/json, text/event-stream").WantOK()
	if denied := k.Entries(entry.RequestDenied); len(denied) != 3 {
		t.Errorf("got %+v", denied)
	}
}
