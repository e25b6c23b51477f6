package inventory

import (
	"cmp"
	"strings"
)

// A gcpEntry is a service account or one of its keys. Neither tells of owners or use.
type gcpEntry struct {
	Name        string `json:"name"` // projects/P/serviceAccounts/EMAIL, and for a key /keys/ID
	Email       string `json:"email"`
	UniqueID    string `json:"uniqueId"`
	Disabled    bool   `json:"disabled"`
	KeyType     string `json:"keyType"`
	ValidAfter  stamp  `json:"validAfterTime"`
	ValidBefore stamp  `json:"validBeforeTime"`
}

func (e *gcpEntry) gcpItems() []Item {
	// Google rotates its own keys, and nobody else holds them.
	if fold(e.KeyType) == "systemmanaged" {
		return nil
	}
	account, key, isKey := strings.Cut(strings.TrimSpace(e.Name), "/keys/")
	it := Item{Source: "gcp", Kind: "service account", Name: cmp.Or(e.Email, account[strings.LastIndex(account, "/")+1:]), ID: e.UniqueID, State: state(e.Disabled)}
	if isKey {
		it.Kind, it.ID, it.Created, it.Rotated = "key", key, e.ValidAfter.Time, e.ValidAfter.Time
		if e.ValidBefore.Year() < 9999 { // which stands for never
			it.Expires = e.ValidBefore.Time
		}
	}
	return []Item{it}
}
