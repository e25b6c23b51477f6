// Package testkit runs a real server, sidecars and a tool within a test, on
// loopback, with a clock that the test can move.
package testkit

import (
	"context"
	"crypto/tls"
	"embed"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/audit"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// Token is the secret of the tool shop.
const Token = "tok_Zq81/rTy+55kPw0aLmN7"

//go:embed policy/*.yaml
var policyFiles embed.FS

// Must is [must.Get], so that a test which imports testkit needs no second import.
func Must[T any](v T, err error) T { return must.Get(v, err) }

// Check is Must for a function with no other result.
func Check(err error) { must.Do(err) }

// Eventually waits for a condition.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// WantProblem checks that err is a refusal with the given code and words.
func WantProblem(t testing.TB, err error, code problem.Code, words string) {
	t.Helper()
	if p, ok := errors.AsType[*problem.Problem](err); !ok || p.Code != code || !strings.Contains(p.Detail+" "+p.Hint, words) || p.Hint == "" {
		t.Errorf("got %#v, want %s with a hint and the words %q", err, code, words)
	}
}

// Policy returns the files of the kit's policy, apart from its people, for a tool at upstream.
func Policy(upstream string) policy.Files {
	files := policy.Files{}
	for _, name := range []string{policy.MatrixFile, policy.CatalogFile, policy.ToolsFile} {
		files[name] = []byte(strings.ReplaceAll(string(Must(policyFiles.ReadFile("policy/"+name))), "UPSTREAM", upstream))
	}
	return files
}

// A Kit is a running server. Its people are alice (an owner), bob (a developer)
// and carol (an auditor); its tools shop and blog both lead to Upstream.
type Kit struct {
	T        testing.TB
	Config   server.Config
	Server   *server.Server
	Upstream *Upstream
	// Files is the active policy.
	Files policy.Files
	// TPM, if set, holds agents' keys.
	TPM tpm.Device
	// Certificate, if set, has the next Start serve HTTP over TLS. People's calls then fail.
	Certificate *tls.Certificate

	signers   map[string]*signoff.Signer
	logins    map[string]*client.Login
	published atomic.Pointer[jwt.KeySet]
	skew      *atomic.Int64
	// people has the keys of people and agents, and their witness.
	people home.Home
	stop   func()
}

// New starts a Kit, after letting options change its server's configuration.
func New(t testing.TB, options ...func(*server.Config)) *Kit {
	return NewAt(t, time.Time{}, options...)
}

// NewAt is New with the clock set to a time, unless that is zero.
func NewAt(t testing.TB, at time.Time, options ...func(*server.Config)) *Kit {
	k := &Kit{T: t, skew: new(atomic.Int64), Upstream: NewUpstream(t), signers: map[string]*signoff.Signer{}, logins: map[string]*client.Login{}}
	if !at.IsZero() {
		k.Advance(time.Until(at))
	}
	k.Config = server.Config{Home: home.Home(t.TempDir()), Integrations: Integrations(), Now: k.Now}
	for _, option := range options {
		option(&k.Config)
	}
	k.Files, k.people = Policy(k.Upstream.URL), k.Config.Home
	people := "schema: 1\npeople:\n"
	for _, p := range [][2]string{{"alice", "owner"}, {"bob", "developer"}, {"carol", "auditor"}} {
		people += fmt.Sprintf("  %s: {roles: [%s], ssh_keys: [%s]}\n", p[0], p[1], k.Signer(p[0]).Key.Public)
	}
	k.Files[policy.PeopleFile] = []byte(people)
	Must(server.Found(t.Context(), k.Config, k.Files, func(id ockam.Identifier, body signoff.Body) (*signoff.SignOff, error) {
		return k.Signer("alice").SignBody(id, k.Now(), body)
	}))
	k.Start()
	t.Cleanup(k.Stop)
	t.Cleanup(k.auditAtEnd)
	Check(k.SetSecret("alice", "shop-token", Token))
	return k
}

// Outside runs f with a Kit where there is no test, as in TestMain.
func Outside(f func(*Kit)) {
	t := new(outside)
	defer func() {
		for _, cleanup := range slices.Backward(t.cleanups) {
			cleanup()
		}
	}()
	f(New(t))
}

// outside has as much of a test as a Kit uses.
type outside struct {
	testing.TB
	cleanups []func()
}

func (*outside) Helper()                        {}
func (*outside) Context() context.Context       { return context.Background() }
func (*outside) Errorf(format string, a ...any) { panic(fmt.Sprintf(format, a...)) }
func (o *outside) Cleanup(f func())             { o.cleanups = append(o.cleanups, f) }

func (o *outside) TempDir() string {
	dir := Must(os.MkdirTemp("", "behalf-test-"))
	o.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// Now is the time for the server, the people and the sidecars.
func (k *Kit) Now() time.Time { return time.Now().Round(0).Add(time.Duration(k.skew.Load())) }

// Advance moves the clock, as a suspended machine finds it moved. No timer fires.
func (k *Kit) Advance(d time.Duration) { k.skew.Add(int64(d)) }

// Start starts the server, on new ports.
func (k *Kit) Start() {
	k.Server = Must(server.Open(context.Background(), k.Config))
	ctx, cancel := context.WithCancel(context.Background())
	ready, done := make(chan struct{}), make(chan error, 1)
	go func() {
		done <- k.Server.Serve(ctx, server.Listeners{HTTP: Listen(), Channel: Listen(), Certificate: k.Certificate, Drain: time.Minute, Ready: func(home.Address) { close(ready) }})
	}()
	select {
	case <-ready:
	case err := <-done:
		k.T.Fatal(err)
	}
	k.stop = func() {
		cancel()
		if err := errors.Join(<-done, k.Server.Close()); err != nil {
			k.T.Errorf("stopping the server: %v", err)
		}
	}
}

// Stop stops the server, if it is running.
func (k *Kit) Stop() {
	if k.stop != nil {
		k.stop()
		k.stop = nil
	}
}

// Listen listens on a free port on loopback.
func Listen() net.Listener { return Must(net.Listen("tcp", "127.0.0.1:0")) }

// Signer returns the key of a person, making one for a stranger.
func (k *Kit) Signer(name string) *signoff.Signer {
	if k.signers[name] == nil {
		k.signers[name] = &signoff.Signer{Key: Must(signoff.GenerateKey(k.people.Path("keys", name)))}
	}
	return &signoff.Signer{Key: k.signers[name].Key}
}

// URL returns the server's URL.
func (k *Kit) URL() string { return k.Config.Home.Listening().URL }

// As returns a client that signs as the named person.
func (k *Kit) As(name string) *client.Client {
	c := Must(client.New(context.Background(), k.URL(), &http.Transport{DisableKeepAlives: true}))
	c.Signer, c.Login, c.Now = k.Signer(name), k.logins[name], k.Now
	return c
}

// Do has a person sign and send a statement that needs nothing with it.
func (k *Kit) Do(person string, statement signoff.Body) error {
	_, err := k.As(person).Change(context.Background(), statement, nil)
	return err
}

// SetSecret stores a secret.
func (k *Kit) SetSecret(person, name, secret string) error {
	value := api.SecretValue{Salt: "salt", Value: secret}
	_, err := k.As(person).Change(context.Background(), api.Secret{Name: name, Commitment: value.Commitment()}, value)
	return err
}

// Draft returns the active policy with old replaced by replacement in one file.
// If old is empty, replacement is appended.
func (k *Kit) Draft(file, old, replacement string) policy.Files {
	files, content := maps.Clone(k.Files), string(k.Files[file])
	switch {
	case old == "":
		files[file] = []byte(content + replacement)
	case strings.Contains(content, old):
		files[file] = []byte(strings.Replace(content, old, replacement, 1))
	default:
		panic(file + " does not hold " + old)
	}
	return files
}

// Sign has a person sign files as the next version.
func (k *Kit) Sign(person string, files policy.Files, bundles ...[]byte) error {
	c := k.As(person)
	manifest := (&policy.Version{Number: c.Server.Policy.Version, Hash: c.Server.Policy.Hash}).Next(files)
	_, err := c.Change(context.Background(), manifest, api.SignedPolicy{Files: files, Bundles: bundles})
	if err == nil {
		k.Files = files
	}
	return err
}

// Edit has alice sign a [Kit.Draft].
func (k *Kit) Edit(file, old, replacement string) {
	Check(k.Sign("alice", k.Draft(file, old, replacement)))
}

// Export exports the log, checks that it verifies, and returns the folder.
func (k *Kit) Export() string {
	c, dir := k.As("alice"), k.T.TempDir()
	body := Must(c.Stream(context.Background(), "/v1/log/export"))
	defer body.Close()
	Must(ledger.SaveExport(body, dir))
	Must(Audit(dir, audit.Config{Key: c.Server.LogKey, TestRoot: k.Config.TestRoot}))
	return dir
}

// auditAtEnd makes each test one of the audit too, which must find nothing in what an honest server wrote.
func (k *Kit) auditAtEnd() {
	if _, bench := k.T.(*outside); bench || k.stop == nil || k.T.Failed() {
		return
	}
	c, dir := k.As("alice"), k.T.TempDir()
	// A test may have left the log unwritable, or alice without her role.
	if body, err := c.Stream(context.Background(), "/v1/log/export"); err == nil {
		defer body.Close()
		Must(ledger.SaveExport(body, dir))
		if _, err := Audit(dir, audit.Config{Key: c.Server.LogKey, TestRoot: k.Config.TestRoot}); err != nil {
			k.T.Errorf("auditing the log: %v", err)
		}
	}
}

// Audit verifies and replays an export.
func Audit(export string, a audit.Config) (*audit.Summary, error) {
	a.Engines = Engines()
	_, findings, err := a.Run(context.Background(), ledger.Folder{FS: os.DirFS(export)})
	return findings, err
}

// Entries returns the verified log's entries of the given types, or all.
func (k *Kit) Entries(types ...string) []entry.Entry { return ReadEntries(k.Export(), types...) }

// ReadEntries returns an export's entries of the given types, or all.
func ReadEntries(export string, types ...string) (entries []entry.Entry) {
	for line := range strings.Lines(string(Must(os.ReadFile(filepath.Join(export, ledger.EntriesFile))))) {
		var e entry.Entry
		if Check(codec.Unmarshal([]byte(line), &e)); len(types) == 0 || slices.Contains(types, e.Type) {
			entries = append(entries, e)
		}
	}
	return entries
}

// Await waits for the first entry of a type, and returns it.
func (k *Kit) Await(typ string) (e entry.Entry) {
	k.T.Helper()
	Eventually(k.T, "the log has "+typ, func() bool {
		found := k.Entries(typ)
		if len(found) > 0 {
			e = found[0]
		}
		return len(found) > 0
	})
	return e
}
