// Package inventory lists identities and static secrets from many sources in one
// form, and flags those that need a person's attention.
//
// Start with an [Inventory]: add to it with Import and Scan, then call Flag. It
// keeps no state between runs. What a source does not say stays unknown, and what
// is unknown is never flagged. No item, note or error holds a scanned secret.
package inventory

import (
	"fmt"
	"time"
)

// maxItems bounds a whole inventory.
const maxItems = 500_000

// The states of an item. Only an active one is flagged.
const (
	Active   = "active"
	Disabled = "disabled"
	Expired  = "expired"
)

// An Item is an identity, one of its credentials, or a secret in a file. A zero
// time is one that the source does not give.
type Item struct {
	Source string `json:"source"` // behalf, aws, gcp, entra, csv, env or mcp
	Kind   string `json:"kind"`
	Name   string `json:"name"`
	ID     string `json:"id,omitzero"`
	Owner  string `json:"owner,omitzero"`
	// Ownerless is set only if the source records owners, and has none for this who is still there.
	Ownerless bool      `json:"-"`
	State     string    `json:"state"`
	Created   time.Time `json:"created,omitzero"`
	LastUsed  time.Time `json:"last_used,omitzero"`
	// NeverUsed is set only if the source records use, and has none for this.
	NeverUsed bool      `json:"never_used,omitzero"`
	Rotated   time.Time `json:"rotated,omitzero"`
	Expires   time.Time `json:"expires,omitzero"`
	// Location is the file that it came from.
	Location string `json:"location,omitzero"`
	// Fingerprint is the same for the same secret, within one Inventory.
	Fingerprint string   `json:"fingerprint,omitzero"`
	Flags       []string `json:"flags"`
}

// An Inventory collects items. Its zero value is ready for use.
type Inventory struct {
	// Columns says where the fields are in CSV exports.
	Columns Mapping
	// Dates settles the columns whose own dates do not show their order.
	Dates Order

	Items []Item
	// Notes say what was assumed or left out.
	Notes []string

	key     []byte          // of the fingerprints
	scanned map[string]bool // files, so that folders may overlap
}

func (inv *Inventory) note(format string, a ...any) {
	inv.Notes = append(inv.Notes, fmt.Sprintf(format, a...))
}

// Flag marks the active items that have no owner, have not been used for stale,
// or have had one credential for unrotated.
func (inv *Inventory) Flag(now time.Time, stale, unrotated time.Duration) {
	older := func(t time.Time, d time.Duration) bool { return !t.IsZero() && now.Sub(t) > d }
	for i := range inv.Items {
		it := &inv.Items[i]
		it.Flags = nil
		if it.State == Active && older(it.Expires, 0) {
			it.State = Expired
		}
		if it.State != Active {
			continue
		}
		if it.Ownerless {
			it.Flags = append(it.Flags, "ownerless")
		}
		if older(it.LastUsed, stale) || it.NeverUsed && (older(it.Created, stale) || older(it.Rotated, stale)) {
			it.Flags = append(it.Flags, "stale")
		}
		if older(it.Rotated, unrotated) {
			it.Flags = append(it.Flags, "unrotated")
		}
	}
}

func state(disabled bool) string {
	if disabled {
		return Disabled
	}
	return Active
}
