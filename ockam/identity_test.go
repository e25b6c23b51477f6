package ockam

import (
	"bytes"
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	mrand "math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func epoch() time.Time { return time.Unix(1_800_000_000, 0) }

func edKey(seed byte) crypto.Signer { return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, 32)) }
func p256Key() crypto.Signer        { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }
func x25519Key() *ecdh.PrivateKey   { return must(ecdh.X25519().GenerateKey(rand.Reader)) }

func wantErr(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got error %v, want one with %q", err, words)
	}
}

func errOf[T any](_ T, err error) error { return err }

func TestRotation(t *testing.T) {
	first := must(NewIdentity(edKey(1), epoch()))
	second := must(first.Rotate(p256Key(), epoch().Add(-time.Hour))) // a clock that stepped back
	third := must(second.Rotate(edKey(3), epoch().Add(time.Hour)))
	h := must(ParseHistory(third.History().Bytes()))
	if h.Identifier() != first.Identifier() || len(h.Changes()) != 3 {
		t.Fatalf("got %v with %d changes", h.Identifier(), len(h.Changes()))
	}
	wantErr(t, errOf(OpenIdentity(h, edKey(1))), "not the current key")
	sig := must(must(OpenIdentity(h, edKey(3))).Sign("label", []byte("message")))
	if err := h.Verify("label", []byte("message"), sig); err != nil {
		t.Error(err)
	}
	wantErr(t, h.Verify("labelm", []byte("essage"), sig), "not signed")
	wantErr(t, h.Verify("label", []byte("message"), append(sig, 0)), "not signed")
	wantErr(t, first.History().Verify("label", []byte("message"), sig), "not signed")

	raw := h.Bytes()
	for i := range raw {
		raw[i] ^= 0x04
		if got, err := ParseHistory(raw); err == nil && got.Compare(h) == Equal && len(got.Bytes()) == len(raw) {
			t.Errorf("a change to byte %d went unnoticed", i)
		}
		raw[i] ^= 0x04
	}
}

func TestInvalidHistories(t *testing.T) {
	id := must(NewIdentity(edKey(1), epoch()))
	first := id.history.last()
	change := func(link []byte, from uint64, signers ...crypto.Signer) []byte {
		body := must(appendPublicKey(appendBytes(appendArray(nil, 5), link), edKey(2).Public()))
		return must(signRecord(typeChange, period{from, from}.append(append(body, cborFalse)), signers...))
	}
	after := func(c []byte) []byte { return slices.Concat(appendArray(nil, 2), first.raw, c) }
	now := seconds(epoch())
	for words, raw := range map[string][]byte{
		"no change":           appendArray(nil, 0),
		"names an earlier":    append(appendArray(nil, 1), change(first.hash[:], now, edKey(2))...),
		"does not name":       after(change(make([]byte, 32), now, edKey(2), edKey(1))),
		"starts earlier":      after(change(first.hash[:], now-1, edKey(2), edKey(1))),
		"by its own key":      after(change(first.hash[:], now, edKey(1), edKey(1))),
		"by the key before":   after(change(first.hash[:], now, edKey(2))),
		"the key before it":   after(change(first.hash[:], now, edKey(2), edKey(2))),
		"type 2 where type 1": after(must(id.NewChannelKey(x25519Key(), epoch(), epoch())).attestation.raw),
		"over the limit":      make([]byte, MaxObjectSize+1),
		"nested too deeply":   bytes.Repeat([]byte{0x81}, 100),
	} {
		wantErr(t, errOf(ParseHistory(raw)), words)
	}
}

func TestLooseEncodingsKeepTheIdentifier(t *testing.T) {
	h := must(NewIdentity(edKey(1), epoch())).History()
	fields := h.last().raw[1:]
	for name, raw := range map[string][]byte{
		"trailing null":  slices.Concat([]byte{0x81, 0x83}, fields, []byte{cborNull}),
		"surplus field":  slices.Concat([]byte{0x81, 0x84}, fields, []byte{cborNull, 0x61, 'x'}),
		"indefinite":     slices.Concat([]byte{0x9f, 0x9f}, fields, []byte{cborBreak, cborBreak}),
		"oversized head": slices.Concat([]byte{0x98, 0x01, 0x82}, fields),
		"trailing bytes": append(h.Bytes(), 1, 2, 3),
	} {
		if got, err := ParseHistory(raw); err != nil || got.Compare(h) != Equal {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// Histories are paths in a tree of rotations: Compare must agree with prefixes.
func TestCompareProperty(t *testing.T) {
	rng := mrand.New(mrand.NewPCG(1, 2))
	ids := map[string]*Identity{"a": must(NewIdentity(edKey('a'), epoch())), "b": must(NewIdentity(edKey('b'), epoch()))}
	paths := []string{"a", "b"}
	for range 120 {
		parent, step := paths[rng.IntN(len(paths))], byte('a'+rng.IntN(3))
		ids[parent+string(step)] = must(ids[parent].Rotate(edKey(step), epoch()))
		paths = append(paths, parent+string(step))
	}
	for _, p := range paths {
		for _, q := range paths {
			want := Conflict
			switch {
			case p == q:
				want = Equal
			case strings.HasPrefix(p, q):
				want = Newer
			case strings.HasPrefix(q, p):
				want = Older
			}
			if got := ids[p].History().Compare(ids[q].History()); got != want {
				t.Fatalf("%s against %s is %v, want %v", p, q, got, want)
			}
		}
	}
}

func TestCredential(t *testing.T) {
	for _, newKey := range []func() crypto.Signer{p256Key, func() crypto.Signer { return edKey(7) }} {
		now := epoch()
		authority, subject := must(NewIdentity(newKey(), now.Add(-time.Hour))), must(NewIdentity(edKey(2), now))
		issuer := must(authority.NewIssuer(newKey(), now.Add(-2*time.Hour), now.Add(time.Hour)))
		claims := Claims{Subject: subject.Identifier(), Attributes: map[string]string{"role": "reader"}, Created: now, Expires: now.Add(time.Minute)}
		c := must(ParseCredential(must(issuer.Issue(claims)).Bytes()))
		at := func(d time.Duration) error { return errOf(c.Verify(authority.History(), claims.Subject, now.Add(d))) }
		for _, d := range []time.Duration{-time.Minute, -20 * time.Second, 0, time.Minute} {
			if err := at(d); err != nil {
				t.Errorf("at %v: %v", d, err)
			}
		}
		wantErr(t, at(-10*time.Minute), "10m0s in the future")
		wantErr(t, at(61*time.Second), "expired 1s ago")
		wantErr(t, errOf(c.Verify(authority.History(), authority.Identifier(), now)), "it is about")
		wantErr(t, errOf(c.Verify(subject.History(), claims.Subject, now)), "belongs to")
		wantErr(t, errOf(c.Verify(must(authority.Rotate(edKey(9), now)).History(), claims.Subject, now)), "current key")

		forged := must(ParseCredential(bytes.Replace(c.Bytes(), []byte("reader"), []byte("writer"), 1)))
		wantErr(t, errOf(forged.Verify(authority.History(), claims.Subject, now)), "not signed")
		wrongKind := &Issuer{must(authority.NewChannelKey(x25519Key(), now, now.Add(time.Hour))).attestation, edKey(7)}
		wantErr(t, errOf(must(wrongKind.Issue(claims)).Verify(authority.History(), claims.Subject, now)), "not signed")

		claims.Attributes, claims.Expires = map[string]string{"key1": "", "key2": ""}, now.Add(48*time.Hour)
		long := must(issuer.Issue(claims))
		if got := must(long.Verify(authority.History(), claims.Subject, now)).Expires; !got.Equal(now.Add(time.Hour)) {
			t.Errorf("expires at %v, after its key", got)
		}
		wantErr(t, errOf(ParseCredential(bytes.Replace(long.Bytes(), []byte("key2"), []byte("key1"), 1))), "twice")
	}
}
