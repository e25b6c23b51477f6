package keys

import (
	"cmp"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/ockam"
)

const identityFile = "identity.json"

// storedIdentity is the content of identityFile.
type storedIdentity struct {
	Format  int    `json:"format"`
	History string `json:"history"` // in hexadecimal
	Key     string `json:"key"`     // a URI
}

// ParseHistory reads a change history in hexadecimal.
func ParseHistory(digits string) (*ockam.History, error) {
	b, err := hex.DecodeString(digits)
	if err != nil {
		return nil, errors.New("a change history must be in hexadecimal")
	}
	return ockam.ParseHistory(b)
}

// FormatHistory is the inverse of ParseHistory.
func FormatHistory(h *ockam.History) string { return hex.EncodeToString(h.Bytes()) }

func readIdentity(dir string) (*ockam.History, string, error) {
	path := filepath.Join(dir, identityFile)
	b, err := os.ReadFile(path)
	if err != nil {
		return nil, "", err
	}
	var stored storedIdentity
	if err := codec.Unmarshal(b, &stored); err != nil || stored.Format != 1 {
		return nil, "", fmt.Errorf("%s is damaged, or was written by a newer behalf", path)
	}
	history, err := ParseHistory(stored.History)
	if err != nil {
		return nil, "", fmt.Errorf("%s: %w", path, err)
	}
	return history, stored.Key, nil
}

// ReadURI returns the URI of the key of the identity stored in dir.
func ReadURI(dir string) (string, error) {
	_, uri, err := readIdentity(dir)
	return uri, err
}

// ReadHistory returns the public half of the identity stored in dir.
func ReadHistory(dir string) (*ockam.History, error) {
	history, _, err := readIdentity(dir)
	return history, err
}

// An Identity is an Ockam identity as it was at one moment, with its key.
type Identity struct {
	*ockam.Identity
	Key *Key
	// Ring is where it is stored. Its Dir is empty for one that is only in memory.
	Ring Ring
}

// InMemory returns an identity that is stored nowhere.
func InMemory(id *ockam.Identity) *Identity {
	return &Identity{Identity: id, Key: &Key{URI: "memory:", Software: "the key is in the memory of a process"}}
}

// Identity returns the identity that r stores, or [os.ErrNotExist].
func (r Ring) Identity() (*Identity, error) {
	for tried := ""; ; {
		history, uri, err := readIdentity(r.Dir)
		if err != nil {
			return nil, err
		}
		key, err := r.Open(uri)
		if err != nil && uri != tried && Local(uri) {
			tried = uri // a rotation may have just discarded it
			continue
		} else if err != nil {
			return nil, err
		}
		id, err := ockam.OpenIdentity(history, key)
		return &Identity{id, key, r}, err
	}
}

// EnsureIdentity returns the identity that r stores. If there is none it makes one,
// in holder or else the default. Processes that race to make it all get the same one.
func (r Ring) EnsureIdentity(holder string, now time.Time) (*Identity, error) {
	if id, err := r.Identity(); !errors.Is(err, os.ErrNotExist) {
		if err == nil && holder != "" && holder != HolderOf(id.Key.URI) {
			return nil, fmt.Errorf("%w: it is in %s", ErrOtherHolder, HolderOf(id.Key.URI))
		}
		return id, err
	}
	if holder == "" {
		holder = r.DefaultHolder()
	}
	key, err := r.Create(holder)
	if err != nil {
		return nil, err
	}
	id, err := ockam.NewIdentity(key, now)
	if err == nil {
		err = r.store(id, key, durable.Create)
	}
	if errors.Is(err, os.ErrExist) {
		r.Discard(key.URI)
		return r.Identity()
	}
	return &Identity{id, key, r}, err
}

// ErrOtherHolder says that an identity's key is not where it was asked to be.
var ErrOtherHolder = errors.New("the key is already in another holder")

func (r Ring) store(id *ockam.Identity, key *Key, write func(string, []byte) error) error {
	b, err := codec.Marshal(storedIdentity{1, FormatHistory(id.History()), key.URI})
	if err != nil {
		return err
	}
	return write(filepath.Join(r.Dir, identityFile), b)
}

// Latest returns id, or its successor if some process has rotated it since.
func (id *Identity) Latest() (*Identity, error) {
	if id.Ring.Dir == "" {
		return id, nil
	}
	// If the folder is gone or holds a namesake, this identity still is what it was.
	if history, _, err := readIdentity(id.Ring.Dir); err != nil || history.Compare(id.History()) != ockam.Newer {
		return id, nil //nolint:nilerr // see above
	}
	return id.Ring.Identity()
}

// Rotate gives id a new key, in holder or else where the present one is. If another
// process has rotated id first, it returns the result of that.
//
// The successor is on disk before anyone can see it, and is made under a lock. So
// neither a crash nor a race can make two of them, which would be a fork.
func (id *Identity) Rotate(holder string, now time.Time) (*Identity, error) {
	r := id.Ring
	if r.Dir == "" {
		return nil, errors.New("an identity that is not stored cannot be rotated")
	}
	lock := flock.New(filepath.Join(r.Dir, "rotate.lock"))
	if err := lock.Lock(); err != nil {
		return nil, err
	}
	defer lock.Close()
	switch stored, _, err := readIdentity(r.Dir); {
	case err != nil:
		return nil, err
	case stored.Compare(id.History()) == ockam.Newer:
		return r.Identity()
	case stored.Compare(id.History()) != ockam.Equal:
		return nil, fmt.Errorf("%s no longer holds this identity", r.Dir)
	}
	key, err := r.Create(cmp.Or(holder, HolderOf(id.Key.URI)))
	if err != nil {
		return nil, err
	}
	next, err := id.Identity.Rotate(key, now)
	if err != nil {
		r.Discard(key.URI)
		return nil, err
	}
	if err := r.store(next, key, durable.Write); err != nil {
		return nil, err
	}
	r.Discard(id.Key.URI)
	return &Identity{next, key, r}, nil
}

// Fingerprint names the current key of a history.
func Fingerprint(h *ockam.History) string {
	spki, _ := x509.MarshalPKIXPublicKey(h.PublicKey()) // it is Ed25519 or P-256
	return codec.Hash(spki)
}
