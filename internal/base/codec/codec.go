// Package codec is the one way that behalf reads, writes and hashes JSON.
//
// It is strict where encoding/json is not: names match in exact case, and
// duplicate names and invalid UTF-8 are errors.
package codec

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"github.com/go-json-experiment/json"
)

// Marshal encodes v. Equal values give equal bytes.
func Marshal(v any) ([]byte, error) { return json.Marshal(v, json.Deterministic(true)) }

// Unmarshal decodes b, and refuses a field that v lacks: whatever acts on the
// result cannot know that the field did not matter.
func Unmarshal(b []byte, v any) error { return json.Unmarshal(b, v, json.RejectUnknownMembers(true)) }

// UnmarshalLoose decodes b and skips unknown fields, for replies from a server
// that may be newer.
func UnmarshalLoose(b []byte, v any) error { return json.Unmarshal(b, v) }

// UnmarshalExact is Unmarshal for what is signed: b must be the very bytes that
// Marshal gives, so that a value has one encoding and one hash.
func UnmarshalExact(b []byte, v any) error {
	if err := Unmarshal(b, v); err != nil {
		return err
	}
	if again, err := Marshal(v); err != nil || !bytes.Equal(again, b) {
		return errors.New("not in canonical form")
	}
	return nil
}

// Hash returns the SHA-256 of b, as sha256sum prints it.
func Hash(b []byte) string {
	sum := sha256.Sum256(b)
	return hex.EncodeToString(sum[:])
}
