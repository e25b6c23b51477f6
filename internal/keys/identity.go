package keys

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/durable"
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

// ReadHistory returns the public half of the identity stored in dir.
func ReadHistory(dir string) (*ockam.History, error) {
	history, _, err := readIdentity(dir)
	return history, err
}

// OpenIdentity returns the identity stored in dir, or [os.ErrNotExist].
func OpenIdentity(dir string, holder Holder) (*ockam.Identity, error) {
	history, uri, err := readIdentity(dir)
	if err != nil {
		return nil, err
	}
	key, err := holder.Open(uri)
	if err != nil {
		return nil, err
	}
	return ockam.OpenIdentity(history, key)
}

// EnsureIdentity returns the identity stored in dir, making one if there is
// none. Processes that race to make it all get the same one.
func EnsureIdentity(dir string, holder Holder, now time.Time) (*ockam.Identity, error) {
	if id, err := OpenIdentity(dir, holder); !errors.Is(err, os.ErrNotExist) {
		return id, err
	}
	uri, key, err := holder.Create()
	if err != nil {
		return nil, err
	}
	id, err := ockam.NewIdentity(key, now)
	if err != nil {
		return nil, err
	}
	b, err := codec.Marshal(storedIdentity{1, FormatHistory(id.History()), uri})
	if err != nil {
		return nil, err
	}
	if err = durable.Create(filepath.Join(dir, identityFile), b); errors.Is(err, os.ErrExist) {
		return OpenIdentity(dir, holder)
	}
	return id, err
}
