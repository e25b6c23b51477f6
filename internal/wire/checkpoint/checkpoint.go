// Package checkpoint signs and opens the log's checkpoints, in the C2SP format.
//
// A sidecar witnesses checkpoints and never sees an entry, so this package is apart from the log.
package checkpoint

import (
	"encoding/base64"
	"errors"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Head is a checkpoint, with all that it takes to open it by an earlier key of the log.
type Head struct {
	Checkpoint  string   `json:"checkpoint"`
	Successions []string `json:"successions,omitempty"`
}

// Open verifies the checkpoint.
func (h *Head) Open(verifierKey string) (tlog.Tree, error) {
	verifier, err := NewVerifier(verifierKey)
	if err != nil {
		return tlog.Tree{}, err
	}
	return Open([]byte(h.Checkpoint), verifier, h.Successions...)
}

// TreeOf returns the tree that a server shows, by the key that it shows.
func TreeOf(s *api.LogState) (tlog.Tree, error) {
	return (&Head{s.Checkpoint, s.Successions}).Open(s.Key)
}

// OriginPrefix and a server's identifier are the name of its log.
const OriginPrefix = "behalf/"

// OriginOf returns the name of the log that a key is for.
func OriginOf(verifierKey string) string {
	origin, _, _ := strings.Cut(strings.TrimSpace(verifierKey), "+")
	return origin
}

// Open verifies a checkpoint and returns the tree that it commits to. It may be
// signed by verifier, or by a key that successions lead to from there.
func Open(checkpoint []byte, verifier note.Verifier, successions ...string) (tlog.Tree, error) {
	n, err := note.Open(checkpoint, note.VerifierList(verifier))
	for ; err != nil && len(successions) > 0; successions = successions[1:] {
		named, unsigned := note.Open([]byte(successions[0]), note.VerifierList(verifier))
		if unsigned != nil {
			continue // it is by a key before this one
		}
		if lines := strings.Split(named.Text, "\n"); len(lines) == 4 && lines[0]+"\n" == successionTitle {
			if next, bad := NewVerifier(lines[2]); bad == nil && next.Name() == verifier.Name() {
				verifier = next
				n, err = note.Open(checkpoint, note.VerifierList(verifier))
			}
		}
	}
	if err != nil {
		return tlog.Tree{}, errors.New("the checkpoint was not signed by this key or a successor of it, or has been changed")
	}
	if lines := strings.Split(n.Text, "\n"); len(lines) >= 4 && lines[0] == verifier.Name() {
		size, err := strconv.ParseInt(lines[1], 10, 64)
		root, _ := base64.StdEncoding.Strict().DecodeString(lines[2])
		if err == nil && size >= 0 && len(root) == tlog.HashSize {
			return tlog.Tree{N: size, Hash: tlog.Hash(root)}, nil
		}
	}
	return tlog.Tree{}, errors.New("the signed note is not a checkpoint of this log")
}
