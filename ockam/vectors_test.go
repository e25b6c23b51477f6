package ockam

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"maps"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/need"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(b []byte) (err error) {
	*h, err = hex.DecodeString(string(b))
	return err
}

type ockamVectors struct {
	Identities []struct {
		Name       string
		History    hexBytes `json:"change_history"`
		Identifier Identifier
		PublicKey  hexBytes `json:"public_key"`
		Revokes    bool     `json:"revoke_all_purpose_keys"`
		From       int64    `json:"valid_from"`
		Until      int64    `json:"valid_until"`
		Seed       hexBytes `json:"ed25519_seed"`
	}
	Rejected []struct {
		History hexBytes `json:"change_history"`
	} `json:"rejected_histories"`
	Credentials []struct {
		Bundle     hexBytes `json:"credential_and_purpose_key"`
		Subject    Identifier
		Change     hexBytes `json:"subject_latest_change_hash"`
		Schema     uint64
		Attributes map[string]string
		Created    int64 `json:"created_at"`
		Expires    int64 `json:"expires_at"`
		Key        struct {
			Attestation hexBytes
			Subject     Identifier
			PublicKey   hexBytes `json:"public_key"`
			Created     uint64   `json:"created_at"`
			Expires     uint64   `json:"expires_at"`
		} `json:"purpose_key"`
	}
	Messages []struct {
		Plaintext   hexBytes
		Variant     uint64
		Credentials []string
	} `json:"channel_messages"`
	Handshakes []struct {
		Name     string   `json:"protocol_name"`
		IS       hexBytes `json:"initiator_static"`
		IE       hexBytes `json:"initiator_ephemeral"`
		RS       hexBytes `json:"responder_static"`
		RE       hexBytes `json:"responder_ephemeral"`
		Messages []struct{ Payload, Wire hexBytes }
	} `json:"noise_handshakes"`
	HKDF []struct{ Salt, IKM, Out1, Out2 hexBytes }
	AEAD []struct {
		Key, AD, Plaintext, Ciphertext hexBytes
		Counter                        uint64
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func load[T any](t *testing.T, name string) (v T) {
	if err := json.Unmarshal(must(os.ReadFile(need.Shared(t, name))), &v); err != nil {
		t.Fatal(err)
	}
	return v
}

func equal(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s:\n got %x\nwant %x", what, got, want)
	}
}

func TestOckamVectors(t *testing.T) {
	v := load[ockamVectors](t, "data/ockam/vectors.json")
	if min(len(v.Identities), len(v.Rejected), len(v.Credentials), len(v.Messages), len(v.Handshakes), len(v.HKDF)) == 0 {
		t.Fatal("a section of the vectors is empty")
	}
	for _, id := range v.Identities {
		h := must(ParseHistory(id.History))
		c := h.Changes()[0]
		if h.Identifier() != id.Identifier || c.RevokesPurposeKeys != id.Revokes ||
			c.ValidFrom.Unix() != id.From || c.ValidUntil.Unix() != id.Until {
			t.Errorf("%s: got %v %+v", id.Name, h.Identifier(), c)
		}
		key, _ := c.PublicKey.(ed25519.PublicKey)
		if p256, ok := c.PublicKey.(*ecdsa.PublicKey); ok {
			key = must(p256.Bytes())
		}
		equal(t, id.Name+" key", key, id.PublicKey)
		equal(t, id.Name+" re-encoded", h.Bytes(), id.History)
		if id.Seed != nil {
			rebuilt := must(NewIdentity(ed25519.NewKeyFromSeed(id.Seed), time.Unix(id.From, 0)))
			equal(t, id.Name+" rebuilt", rebuilt.History().Bytes(), id.History)
		}
	}
	for _, r := range v.Rejected {
		if _, err := ParseHistory(r.History); err == nil {
			t.Error("an obsolete history was accepted")
		}
	}
	for _, want := range v.Credentials {
		c := must(ParseCredential(want.Bundle))
		// The issuer's history is unpublished, so only the credential's half can be verified.
		if err := c.verifyClaims(want.Subject, time.Unix(want.Created, 0)); err != nil {
			t.Error(err)
		}
		if c.claims.Schema != want.Schema || !maps.Equal(c.claims.Attributes, want.Attributes) ||
			c.claims.Expires.Unix() != want.Expires || c.Issuer() != want.Key.Subject ||
			c.attestation.valid != (period{want.Key.Created, want.Key.Expires}) {
			t.Errorf("got %+v from %+v", c.claims, c.attestation)
		}
		equal(t, "subject's change", c.claims.SubjectChange[:], want.Change)
		equal(t, "credential key", c.attestation.credentialKey.(ed25519.PublicKey), want.Key.PublicKey)
		record := c.sig.append(appendBytes(appendArray(nil, 2), wrap(typeCredential, c.claims.encode(c.valid))))
		equal(t, "re-encoded credential", slices.Concat(appendArray(nil, 2), record, want.Key.Attestation), want.Bundle)
	}
	for _, want := range v.Messages {
		m := must(parseMessage(want.Plaintext))
		if m.variant == messageRefresh {
			h, credentials, err := parseRefresh(m.refresh)
			if err != nil || len(credentials) != len(want.Credentials) {
				t.Fatalf("refresh: %d credentials, %v", len(credentials), err)
			}
			m = *refreshMessage(h, credentials)
		}
		if m.variant != want.Variant {
			t.Errorf("variant %d, want %d", m.variant, want.Variant)
		}
		equal(t, "message", m.append(nil), want.Plaintext)
	}
	for _, hs := range v.Handshakes {
		i, r := testNoise(hs.Name, nil, hs.IS, hs.IE), testNoise(hs.Name, nil, hs.RS, hs.RE)
		for n, wire := range shakeHands(t, i, r, hs.Messages[0].Payload, hs.Messages[1].Payload, hs.Messages[2].Payload) {
			equal(t, "handshake message", wire, hs.Messages[n].Wire)
		}
	}
	for _, k := range v.HKDF {
		a, b := kdf([32]byte(k.Salt), k.IKM)
		equal(t, "HKDF", slices.Concat(a[:], b[:]), slices.Concat(k.Out1, k.Out2))
	}
	for _, a := range v.AEAD {
		equal(t, "AEAD", newAEAD([32]byte(a.Key)).Seal(nil, nonce(a.Counter), a.Plaintext, a.AD), a.Ciphertext)
	}
}

func testNoise(name string, prologue, static, ephemeral []byte) *noise {
	return newNoise(name, prologue, must(ecdh.X25519().NewPrivateKey(static)), must(ecdh.X25519().NewPrivateKey(ephemeral)))
}

func shakeHands(t *testing.T, i, r *noise, p1, p2, p3 []byte) [3][]byte {
	m1 := i.write1(p1)
	equal(t, "payload 1", must(r.read1(m1)), p1)
	m2 := must(r.write2(p2))
	equal(t, "payload 2", must(i.read2(m2)), p2)
	m3 := must(i.write3(p3))
	equal(t, "payload 3", must(r.read3(m3)), p3)
	equal(t, "handshake hash", i.h[:], r.h[:])
	return [3][]byte{m1, m2, m3}
}

func TestNoiseVector(t *testing.T) {
	v := load[struct {
		Vectors []struct {
			Name     string   `json:"protocol_name"`
			Prologue hexBytes `json:"init_prologue"`
			IS       hexBytes `json:"init_static"`
			IE       hexBytes `json:"init_ephemeral"`
			RS       hexBytes `json:"resp_static"`
			RE       hexBytes `json:"resp_ephemeral"`
			Hash     hexBytes `json:"handshake_hash"`
			Messages []struct{ Payload, Ciphertext hexBytes }
		}
	}](t, "data/noise/cacophony-xx.json").Vectors[0]
	if v.Name != "Noise_XX_25519_AESGCM_SHA256" {
		t.Fatalf("the first vector is %s", v.Name)
	}
	i, r := testNoise(v.Name, v.Prologue, v.IS, v.IE), testNoise(v.Name, v.Prologue, v.RS, v.RE)
	for n, wire := range shakeHands(t, i, r, v.Messages[0].Payload, v.Messages[1].Payload, v.Messages[2].Payload) {
		equal(t, "handshake message", wire, v.Messages[n].Ciphertext)
	}
	equal(t, "handshake hash", i.h[:], v.Hash)
	k1, k2 := i.split()
	senders := []*direction{{aead: newAEAD(k2)}, {aead: newAEAD(k1)}}
	for n, m := range v.Messages[3:] {
		equal(t, "transport message", must(senders[n%2].seal(nil, m.Payload))[counterSize:], m.Ciphertext)
	}
}

// These values were computed from the description of the format by two other
// implementations. Ockam publishes none under its own protocol name.
func TestOckamNameAndRekey(t *testing.T) {
	counting := func(first byte) []byte {
		b := make([]byte, 32)
		for i := range b {
			b[i] = first + byte(i)
		}
		return b
	}
	unhex := func(s string) []byte { return must(hex.DecodeString(s)) }
	i := testNoise(protocolName, nil, counting(0), counting(0x20))
	r := testNoise(protocolName, nil, counting(1), counting(0x41))
	shakeHands(t, i, r, []byte("test_msg_0"), []byte("test_msg_1"), []byte("test_msg_2"))
	equal(t, "hash", i.h[:], unhex("008a3c349a6e59e3d145143916968a08333114c89044588eb1288e90e5a614cd"))
	_, k2 := i.split()
	out := direction{aead: newAEAD(k2)}
	var packets [][]byte
	for range 33 {
		packets = append(packets, must(out.seal(nil, (&message{variant: messageClose}).append(nil))))
	}
	equal(t, "packet 0", packets[0], unhex("0000000000000000730a7db78918da6f632767306fdfd7b9abac253c30"))
	equal(t, "packet 32", packets[32], unhex("00000000000000202dcf70b199aa5df8145dadbf7287dc84ace9b38d33"))

	data := message{data: routed{routeTo("echo"), routeTo("app"), []byte("hi")}}
	equal(t, "data", data.append(nil), unhex("8282008183818200446563686f8182004361707042686940"))
	equal(t, "frame", appendFrameHeader(nil, routeTo("api"), routeTo("c1"), 32), unhex("0000003083818200436170698182004263315820"))
}
