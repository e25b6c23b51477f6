package ockam

import (
	"bytes"
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// A scenario is one way to run a channel with the Rust peer in interop/peer.
type scenario struct {
	initiator, closer string // "go" or "rust"
	keys              string // "ed25519" or "p256", on both sides
}

func (s scenario) String() string {
	return fmt.Sprintf("%s-opens-%s-closes-%s", s.initiator, s.closer, s.keys)
}

func (s scenario) file() string { return filepath.Join("testdata", s.String()+".json") }

// recordedScenarios has each role, closer and key type once.
func recordedScenarios() []scenario {
	return []scenario{{"go", "rust", "ed25519"}, {"rust", "go", "p256"}}
}

// A recording is one connection with the Rust peer. Everything on the Go side
// follows from the scenario and Start, so it can be played again.
type recording struct {
	Start, End time.Time
	// The peer reported these two outside the channel.
	Identifier Identifier
	Authority  []byte

	FromRust, FromGo []byte
}

// repeatable signs as RFC 6979 says, where ECDSA would draw a random nonce.
type repeatable struct{ crypto.Signer }

func (r repeatable) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return r.Signer.Sign(nil, digest, opts)
}

func fixedX25519(seed byte) *ecdh.PrivateKey {
	return must(ecdh.X25519().NewPrivateKey(bytes.Repeat([]byte{seed}, 32)))
}

// An exchange is the Go side of a scenario, the same live and in a replay.
type exchange struct {
	scenario
	*recording
	now func() time.Time
}

func (e *exchange) key(seed byte) crypto.Signer {
	if e.keys == "ed25519" {
		return edKey(seed)
	}
	return repeatable{must(ecdsa.ParseRawPrivateKey(elliptic.P256(), bytes.Repeat([]byte{seed}, 32)))}
}

// rotated returns an identity that is on its second key.
func (e *exchange) rotated(seed byte) *Identity {
	return must(must(NewIdentity(e.key(seed), e.Start)).Rotate(e.key(seed+1), e.Start))
}

func (e *exchange) self() *Identity      { return e.rotated(10) }
func (e *exchange) authority() *Identity { return e.rotated(20) }

func (e *exchange) credential(by *Identity, edition string) *Credential {
	until := e.Start.Add(time.Hour)
	return must(must(by.NewIssuer(e.key(30), e.Start, until)).Issue(Claims{
		Subject:    e.self().Identifier(),
		Attributes: map[string]string{"edition": edition, "made-by": "go"},
		Created:    e.Start,
		Expires:    until,
	}))
}

// open is Client or Server, but for the two values that those draw at random.
func (e *exchange) open(t *testing.T, conn net.Conn) *Conn {
	t.Helper()
	cfg := Config{
		Key:         must(e.self().NewChannelKey(fixedX25519(1), e.Start, e.Start.Add(time.Hour))),
		Credentials: []*Credential{e.credential(e.authority(), "first")},
		Service:     "test", // a Rust node keeps "app" for its own root context
		Now:         e.now,
		VerifyPeer: func(h *History) error {
			if h.Identifier() != e.Identifier {
				return fmt.Errorf("met %v, want %v", h.Identifier(), e.Identifier)
			}
			return nil
		},
	}
	c, err := handshake(t.Context(), conn, cfg, func(c *Conn, x *noise) error {
		c.address, x.e = "go", fixedX25519(2)
		if e.initiator == "go" {
			return c.initiate(x)
		}
		return c.respond(x)
	})
	if err != nil {
		t.Fatal(err)
	}
	if e.initiator == "rust" {
		expect(t, c, "hello")
	}
	return c
}

func say(t *testing.T, c *Conn, message string) {
	t.Helper()
	if _, err := io.WriteString(c, message); err != nil {
		t.Fatal(err)
	}
}

// ask relies on Read returning one packet at a time.
func ask(t *testing.T, c *Conn, order string) string {
	t.Helper()
	say(t, c, order)
	answer := make([]byte, MaxObjectSize)
	n, err := c.Read(answer)
	if err != nil {
		t.Fatalf("%s: %v", order, err)
	}
	return string(answer[:n])
}

// checkRust checks what Go has learnt of the peer.
func (e *exchange) checkRust(t *testing.T, c *Conn, changes int, edition string) {
	t.Helper()
	history, credentials := c.Peer(), c.PeerCredentials()
	if history.Identifier() != e.Identifier || len(history.Changes()) != changes || len(credentials) != 1 {
		t.Fatalf("the peer is %v with %d changes and %d credentials; want %v, %d and 1",
			history.Identifier(), len(history.Changes()), len(credentials), e.Identifier, changes)
	}
	for _, key := range []crypto.PublicKey{history.PublicKey(), credentials[0].attestation.credentialKey} {
		if _, p256 := key.(*ecdsa.PublicKey); p256 != (e.keys == "p256") {
			t.Fatalf("the peer signs with a %T, want %s", key, e.keys)
		}
	}
	claims, err := credentials[0].Verify(must(ParseHistory(e.Authority)), e.Identifier, e.now())
	if err != nil {
		t.Fatal(err)
	}
	want := map[string]string{"edition": edition, "made-by": "rust"}
	if !maps.Equal(claims.Attributes, want) || claims.Schema != 7 || claims.SubjectChange != history.last().hash {
		t.Fatalf("the claims are %+v; want %v under schema 7, about the latest change", claims, want)
	}
}

// checkGo checks what the peer has learnt of Go.
func checkGo(t *testing.T, c *Conn, id *Identity, edition string) {
	t.Helper()
	want := fmt.Sprintf("%v %x edition=%s made-by=go", id.Identifier(), id.History().Bytes(), edition)
	if got := ask(t, c, "who am i"); got != want {
		t.Fatalf("the peer knows us as\n%s\nwant\n%s", got, want)
	}
}

// talk does all that an open channel can, short of closing.
func (e *exchange) talk(t *testing.T, c *Conn) {
	e.checkRust(t, c, 2, "first")
	checkGo(t, c, e.self(), "first")

	// Sending them all before reading has the two directions rekey at different times.
	const messages = 4 * rekeyInterval
	for i := range messages {
		say(t, c, fmt.Sprintf("message %d.", i))
	}
	for i := range messages {
		expect(t, c, fmt.Sprintf("MESSAGE %d.", i))
	}

	next := must(e.self().Rotate(e.key(12), e.Start))
	second := e.credential(e.authority(), "second")
	forged := must(ParseCredential(bytes.Replace(second.Bytes(), []byte("second"), []byte("forged"), 1)))
	// The last two must change nothing, which shows that the peer really verifies.
	for _, credential := range []*Credential{second, forged, e.credential(e.rotated(40), "a stranger's")} {
		if err := c.Refresh(next.History(), credential); err != nil {
			t.Fatal(err)
		}
		checkGo(t, c, next, "second")
	}

	want := ask(t, c, "refresh")
	if got := fmt.Sprintf("%x", c.Peer().Bytes()); got != want {
		t.Fatalf("the refresh gave the history\n%s\nwant\n%s", got, want)
	}
	e.checkRust(t, c, 3, "second")
}

func (e *exchange) finish(t *testing.T, c *Conn) {
	t.Helper()
	if e.closer == "go" {
		if err := c.Close(); err != nil {
			t.Fatal(err)
		}
		return
	}
	say(t, c, "close")
	if n, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Fatalf("read %d bytes, %v; want the end of the channel", n, err)
	}
}

// A splice is a connection that reads and writes elsewhere. It ignores Close, so
// that only the channel's own close message can tell the peer of the end.
type splice struct {
	net.Conn
	r io.Reader
	w io.Writer
}

func (s splice) Read(p []byte) (int, error)  { return s.r.Read(p) }
func (s splice) Write(p []byte) (int, error) { return s.w.Write(p) }
func (s splice) Close() error                { return nil }

func TestRecordedRustPeer(t *testing.T) {
	for _, s := range recordedScenarios() {
		t.Run(s.String(), func(t *testing.T) {
			r := new(recording)
			if err := json.Unmarshal(must(os.ReadFile(s.file())), r); err != nil {
				t.Fatal(err)
			}
			e := &exchange{s, r, func() time.Time { return r.End }}
			var sent strings.Builder
			c := e.open(t, splice{r: bytes.NewReader(r.FromRust), w: &sent})
			e.talk(t, c)
			e.finish(t, c)
			if sent.String() != string(r.FromGo) {
				t.Fatal("Go no longer sends the bytes that Ockam accepted; if that is meant, run make interop INTEROPFLAGS=-record")
			}
		})
	}
}
