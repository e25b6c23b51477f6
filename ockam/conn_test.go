package ockam

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func testConfig(id *Identity) Config {
	return Config{
		Key:        must(id.NewChannelKey(x25519Key(), epoch(), epoch().Add(time.Hour))),
		VerifyPeer: func(*History) error { return nil },
		Now:        epoch,
	}
}

func configFor(seed byte) Config { return testConfig(must(NewIdentity(edKey(seed), epoch()))) }

// A tap records what is written, and lets a test change it on the way.
type tap struct {
	net.Conn
	written [][]byte
	change  func([]byte) []byte
}

func (c *tap) Write(p []byte) (int, error) {
	out := slices.Clone(p)
	if c.change != nil {
		out = c.change(out)
	} else if len(c.written) < 3 {
		c.written = append(c.written, out)
	}
	_, err := c.Conn.Write(out)
	return len(p), err
}

func tcpPair() (a, b net.Conn) {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	return must(net.Dial("tcp", l.Addr().String())), must(l.Accept())
}

func connect(t *testing.T, client, server Config) (c, s *Conn, wire *tap, err error) {
	a, b := tcpPair()
	t.Cleanup(func() { a.Close(); b.Close() })
	wire = &tap{Conn: a}
	done := make(chan error)
	go func() {
		var err error
		s, err = Server(t.Context(), b, server)
		done <- err
	}()
	c, err = Client(t.Context(), wire, client)
	err = errors.Join(err, <-done)
	return c, s, wire, err
}

func open(t *testing.T) (c, s *Conn, wire *tap) {
	c, s, wire, err := connect(t, configFor(1), testConfig(must(NewIdentity(p256Key(), epoch()))))
	if err != nil {
		t.Fatal(err)
	}
	return c, s, wire
}

func expect(t *testing.T, r io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(r, got); err != nil || string(got) != want {
		t.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

func TestStreamAcrossRekeys(t *testing.T) {
	c, s, _ := open(t)
	if c.HandshakeHash() != s.HandshakeHash() || !bytes.Equal(s.PeerKey(), c.cfg.Key.key.PublicKey().Bytes()) {
		t.Fatal("the two ends disagree about the handshake")
	}
	sent := make([]byte, 100*maxChunk+1)
	rand.Read(sent)
	go func() { must(c.Write(sent)); c.Close() }()
	if got, err := io.ReadAll(s); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("read %d of %d bytes: %v", len(got), len(sent), err)
	}
}

func TestTamperingOnThePath(t *testing.T) {
	t.Run("replays, heartbeats and forgeries are dropped", func(t *testing.T) {
		c, s, wire := open(t)
		wire.change = func(p []byte) []byte {
			forged := slices.Clone(p)
			forged[len(forged)-1] ^= 1
			return slices.Concat(forged, p, p, appendFrameHeader(nil, route(emptyRoute), route(emptyRoute), 0))
		}
		must(c.Write([]byte("one")))
		must(c.Write([]byte("two")))
		expect(t, s, "onetwo")
	})
	t.Run("a missing packet breaks the stream", func(t *testing.T) {
		c, s, wire := open(t)
		wire.change = func([]byte) []byte { return nil }
		must(c.Write([]byte("do not ")))
		wire.change = nil
		must(c.Write([]byte("delete")))
		wantErr(t, errOf(s.Read(make([]byte, 9))), "dropped or reordered")
	})
	t.Run("a cut is not an end", func(t *testing.T) {
		_, s, wire := open(t)
		wire.Close()
		wantErr(t, errOf(s.Read(make([]byte, 9))), "unexpected EOF")
	})
	t.Run("a timeout within a frame loses nothing", func(t *testing.T) {
		c, s, wire := open(t)
		var rest []byte
		wire.change = func(p []byte) []byte { rest = p[9:]; return p[:9] }
		must(c.Write([]byte("whole")))
		s.SetReadDeadline(time.Now().Add(20 * time.Millisecond))
		if _, err := s.Read(make([]byte, 9)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal(err)
		}
		s.SetReadDeadline(time.Time{})
		must(wire.Conn.Write(rest))
		expect(t, s, "whole")
	})
}

func TestEchoAndRefresh(t *testing.T) {
	id := must(NewIdentity(edKey(1), epoch()))
	cfg := testConfig(id)
	cfg.Service = "echo"
	c, s, _, err := connect(t, cfg, configFor(2))
	if err != nil {
		t.Fatal(err)
	}
	ended := make(chan error)
	go func() { ended <- errOf(s.Read(make([]byte, 1))) }()

	rotated := must(id.Rotate(edKey(3), epoch()))
	credential := must(must(rotated.NewIssuer(edKey(4), epoch(), epoch())).Issue(Claims{Subject: id.Identifier(), Expires: epoch()}))
	if err := c.Refresh(rotated.History(), credential); err != nil {
		t.Fatal(err)
	}
	must(c.Write([]byte("ping")))
	expect(t, c, "ping")
	if s.Peer().Compare(rotated.History()) != Equal || len(s.PeerCredentials()) != 1 {
		t.Error("the refresh did not arrive")
	}
	if err := c.Refresh(id.History()); err != nil {
		t.Fatal(err)
	}
	wantErr(t, <-ended, "older")
}

func TestRefusedHandshakes(t *testing.T) {
	try := func(client, server Config) error { _, _, _, err := connect(t, client, server); return err }
	picky := configFor(2)
	picky.VerifyPeer = func(*History) error { return errors.New("a stranger") }
	wantErr(t, try(configFor(1), picky), "a stranger")
	wantErr(t, try(picky, configFor(1)), "a stranger")

	thief := configFor(1)
	thief.Key.key = x25519Key()
	wantErr(t, try(thief, configFor(2)), "did not attest the key")

	late := configFor(2)
	late.Now = func() time.Time { return epoch().Add(2 * time.Hour) }
	wantErr(t, try(configFor(1), late), "expired")
	wantErr(t, try(Config{Key: late.Key}, late), "VerifyPeer")

	_, _, wire := open(t)
	for words, input := range map[string][]byte{
		"does not speak": []byte("GET / HTTP/1.1\r\n"),
		"over the limit": {1, 0xff, 0xff, 0xff, 0xff},
		"invalid frame":  {1, 0, 0, 0, 1, 0xff},
		"too short":      append(appendFrameHeader([]byte{1}, routeTo("api"), routeTo("a"), 1), 0),
		"key is invalid": append(appendFrameHeader([]byte{1}, routeTo("api"), routeTo("a"), 32), make([]byte, 32)...),
		"unknown worker": slices.Concat(wire.written...), // a replay of a whole handshake
	} {
		a, b := tcpPair()
		must(a.Write(input))
		wantErr(t, errOf(Server(t.Context(), b, configFor(2))), words)
		a.Close()
	}
}

func TestSilentPeerTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, b := net.Pipe()
		start := time.Now()
		if _, err := Server(t.Context(), b, configFor(1)); !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != HandshakeTimeout {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func FuzzHistory(f *testing.F) {
	id := must(NewIdentity(edKey(1), epoch()))
	f.Add(id.History().Bytes())
	f.Add(must(id.Rotate(p256Key(), epoch())).History().Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		if h, err := ParseHistory(b); err == nil && must(ParseHistory(h.Bytes())).Compare(h) != Equal {
			t.Error("the history changed when it was encoded again")
		}
	})
}

func FuzzCredential(f *testing.F) {
	id := must(NewIdentity(edKey(1), epoch()))
	claims := Claims{Subject: id.Identifier(), Attributes: map[string]string{"a": "b"}, Expires: epoch()}
	issued := must(must(id.NewIssuer(edKey(2), epoch(), epoch())).Issue(claims))
	f.Add(issued.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		c, err := ParseCredential(b)
		if err != nil {
			return
		}
		if _, err := c.Verify(id.History(), id.Identifier(), epoch()); err == nil && c.digest != issued.digest {
			t.Error("verified a credential that was never issued")
		}
	})
}

func FuzzIntroduction(f *testing.F) {
	c := &Conn{cfg: configFor(1)}
	f.Add(c.introduction(), c.cfg.Key.key.PublicKey().Bytes())
	f.Fuzz(func(t *testing.T, payload, static []byte) {
		if h, _, err := parseIntroduction(payload, static, epoch()); err == nil && h.Identifier() != c.cfg.Key.history.Identifier() {
			t.Error("met an identity that nobody made")
		}
	})
}

func FuzzFrameAndMessage(f *testing.F) {
	for _, m := range []*message{
		{data: routed{routeTo("a"), routeTo("b"), []byte("c")}},
		{variant: messageClose},
		refreshMessage(must(NewIdentity(edKey(1), epoch())).History(), nil),
	} {
		f.Add(append(appendFrameHeader(nil, routeTo("a"), routeTo("b"), len(m.append(nil))), m.append(nil)...))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		frames := frameReader{r: bufio.NewReader(bytes.NewReader(b))}
		frame, err := frames.next(maxFrameSize)
		if cap(frames.buf) > 4*len(b)+8192 {
			t.Errorf("%d bytes claimed %d of memory", len(b), cap(frames.buf))
		}
		if err != nil {
			return
		}
		frame.onward.first()
		m, err := parseMessage(frame.payload)
		if err != nil {
			return
		}
		parseRefresh(m.refresh)
		if again := must(parseMessage(m.append(nil))); !bytes.Equal(again.append(nil), m.append(nil)) {
			t.Error("the message changed when it was encoded again")
		}
	})
}
