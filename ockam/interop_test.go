//go:build interop

package ockam

import (
	"bufio"
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"flag"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestMain(m *testing.M) {
	flag.Bool("record", false, "rewrite the recordings in testdata")
	m.Run()
}

const peerTimeout = 2 * time.Minute

func TestRustPeer(t *testing.T) {
	for _, initiator := range []string{"go", "rust"} {
		for _, closer := range []string{"go", "rust"} {
			for _, keys := range []string{"ed25519", "p256"} {
				s := scenario{initiator, closer, keys}
				t.Run(s.String(), func(t *testing.T) { runLive(t, s) })
			}
		}
	}
}

func runLive(t *testing.T, s scenario) {
	e := &exchange{s, &recording{Start: time.Now().UTC()}, time.Now}
	peer, conn := meetRust(t, e)
	var fromRust, fromGo bytes.Buffer
	c := e.open(t, splice{conn, io.TeeReader(conn, &fromRust), io.MultiWriter(conn, &fromGo)})
	e.talk(t, c)
	recorded := slices.Contains(recordedScenarios(), s)
	if !recorded {
		// Several full packets, which would only swell a recording.
		long := strings.Repeat("long ", maxChunk/2)
		say(t, c, long)
		expect(t, c, strings.ToUpper(long))
	}
	e.finish(t, c)
	peer.await(t, "closed")

	if recorded && flag.Lookup("record").Value.String() == "true" {
		e.End, e.FromRust, e.FromGo = time.Now().UTC(), fromRust.Bytes(), fromGo.Bytes()
		if err := os.WriteFile(s.file(), append(must(json.MarshalIndent(e.recording, "", "\t")), '\n'), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

// meetRust starts the peer, notes in e who it is, and connects the two on loopback.
func meetRust(t *testing.T, e *exchange) (peer rustPeer, conn net.Conn) {
	deadline := time.Now().Add(peerTimeout)
	start := func(role, address string) {
		peer = startRust(t, role, address, e.keys, hex.EncodeToString(e.authority().History().Bytes()))
		e.Identifier = must(ParseIdentifier(peer.await(t, "identifier")))
		e.Authority = must(hex.DecodeString(peer.await(t, "authority")))
	}
	var err error
	if e.initiator == "go" {
		start("listen", "127.0.0.1:0")
		conn, err = net.Dial("tcp", peer.await(t, "listening"))
	} else {
		l := must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
		defer l.Close()
		start("connect", l.Addr().String())
		if err = l.SetDeadline(deadline); err == nil {
			conn, err = l.Accept()
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	if err := conn.SetDeadline(deadline); err != nil {
		t.Fatal(err)
	}
	return peer, conn
}

// A rustPeer is the output of a running peer: its reports, among Ockam's log.
type rustPeer struct{ lines *bufio.Scanner }

func startRust(t *testing.T, args ...string) rustPeer {
	path := os.Getenv("OCKAM_PEER")
	if path == "" {
		t.Fatal("OCKAM_PEER does not name the Rust peer; run make interop")
	}
	// Not the test's context, which ends before the cleanup has read the last lines.
	ctx, cancel := context.WithTimeout(context.Background(), peerTimeout)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, path, args...)
	// Nothing is inherited, so that the developer's own Ockam settings stay out.
	cmd.Env = []string{"OCKAM_LOG_LEVEL=warn", "NO_COLOR=1"}
	cmd.Stderr = t.Output()
	stdin, peer := must(cmd.StdinPipe()), rustPeer{bufio.NewScanner(must(cmd.StdoutPipe()))}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		stdin.Close()
		for peer.lines.Scan() {
			t.Log(peer.lines.Text())
		}
		if err := cmd.Wait(); err != nil {
			t.Errorf("the peer ended with %v", err)
		}
	})
	return peer
}

// await returns the rest of the peer's next report on the topic.
func (p rustPeer) await(t *testing.T, topic string) string {
	t.Helper()
	for p.lines.Scan() {
		if rest, ok := strings.CutPrefix(p.lines.Text(), "peer: "+topic+" "); ok {
			return rest
		}
		t.Log(p.lines.Text())
	}
	t.Fatalf("the peer ended without reporting %q", topic)
	return ""
}
