package inventory

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// A Mapping gives, for a field, the columns that may hold it. A field may have
// several, so that one run can import different exports.
type Mapping map[string][]string

// usual returns the columns that need no mapping, the likeliest first.
func usual() Mapping {
	return Mapping{
		"name":      {"name", "account name", "identity name", "display name", "user name", "sam account name", "service account", "account", "identity", "user"},
		"id":        {"id", "account id", "native identity", "object id", "identity id"},
		"kind":      {"kind", "type", "account type", "identity type"},
		"owner":     {"owner", "owners", "owner name", "owner email", "account owner", "managed by", "manager"},
		"state":     {"state", "status", "account status", "enabled", "active", "disabled"},
		"created":   {"created", "created at", "created on", "created date", "creation date", "creation time", "when created"},
		"last_used": {"last used", "last used date", "last activity", "last active", "last seen", "last login", "last logon", "last sign in"},
		"rotated":   {"rotated", "last rotated", "password last set", "password last changed", "last password change"},
		"expires":   {"expires", "expires at", "expiry", "expiry date", "expiration date"},
	}
}

// ParseMapping reads pairs of the form FIELD=COLUMN.
func ParseMapping(pairs []string) (Mapping, error) {
	m, fields := Mapping{}, slices.Sorted(maps.Keys(usual()))
	for _, pair := range pairs {
		field, column, _ := strings.Cut(pair, "=")
		i := find(fields, field)
		if column = strings.TrimSpace(column); column == "" {
			return nil, fmt.Errorf("--map takes FIELD=COLUMN, as in owner=Manager, and got %q", pair)
		} else if i < 0 {
			return nil, fmt.Errorf("--map has no field %q: %s", field, text.Suggest(field, fields))
		}
		m[fields[i]] = append(m[fields[i]], column)
	}
	return m, nil
}

// locate returns each field's column, or -1. A mapped field never falls back on a
// usual column, which would hide a mistyped name.
func (m Mapping) locate(header []string) map[string]int {
	columns, at := usual(), map[string]int{}
	maps.Copy(columns, m)
	for field, names := range columns {
		at[field] = find(header, names...)
	}
	return at
}

// score counts the fields that a header has, if a name is among them.
func (m Mapping) score(header []string) (n int) {
	at := m.locate(header)
	for _, column := range at {
		if column >= 0 && at["name"] >= 0 {
			n++
		}
	}
	return n
}

// mapped reads any export that has a row for each identity.
func (inv *Inventory) mapped(path string, sh *sheet) ([]Item, error) {
	at := inv.Columns.locate(sh.header)
	for _, field := range slices.Sorted(maps.Keys(at)) {
		switch column, given := at[field], inv.Columns[field]; {
		case column >= 0 && slices.Contains(sh.header[column+1:], sh.header[column]):
			return nil, fmt.Errorf("two columns are called %q: rename one", sh.header[column])
		case column >= 0:
		case len(given) > 0:
			return nil, fmt.Errorf("it has no column %q for --map %s: %s", given[0], field, text.Suggest(given[0], sh.header))
		case field == "owner", field == "last_used", field == "rotated":
			inv.note("%s has no column for %s, so nothing is flagged by that: name one with --map %[2]s=COLUMN", path, field)
		}
	}
	inv.keepNamed(path, sh, at["name"], at["id"])
	times := map[string][]time.Time{}
	for _, field := range []string{"created", "last_used", "rotated", "expires"} {
		var err error
		if times[field], err = inv.dates(path, sh, at[field]); err != nil {
			return nil, err
		}
	}
	items := make([]Item, len(sh.rows))
	for i, r := range sh.rows {
		it := Item{
			Source: "csv", Kind: cmp.Or(r.at(at["kind"]), "identity"), Name: cmp.Or(r.at(at["name"]), r.at(at["id"])), ID: r.at(at["id"]), State: Active,
			Created: times["created"][i], LastUsed: times["last_used"][i], Rotated: times["rotated"][i], Expires: times["expires"][i],
			NeverUsed: never(r.at(at["last_used"])),
		}
		if owner := r.at(at["owner"]); blank(owner) || slices.Contains([]string{"unassigned", "unowned", "noowner", "nobody"}, fold(owner)) {
			it.Ownerless = at["owner"] >= 0
		} else {
			it.Owner = owner
		}
		if never(r.at(at["rotated"])) {
			it.Rotated = it.Created
		}
		if column := at["state"]; column >= 0 {
			it.State = state(switchedOff(sh.header[column], r.at(column)))
		}
		items[i] = it
	}
	return items, nil
}

// keepNamed drops the rows that name nothing, and the totals and remarks under an export.
func (inv *Inventory) keepNamed(path string, sh *sheet, name, id int) {
	var lines []int
	last := len(sh.rows) - 1
	kept := sh.rows[:0]
	for i, r := range sh.rows {
		first := strings.ToLower(r.at(0))
		remark := filled(r.cells) == 1 && len(sh.header) > 1 && (first != "" && first[0] == '#' || len(r.cells) == 1 && strings.Contains(first, " "))
		total := i == last && (fold(first) == "total" || strings.HasPrefix(first, "total:"))
		if remark || total || r.at(name) == "" && r.at(id) == "" {
			lines = append(lines, r.line)
		} else {
			kept = append(kept, r)
		}
	}
	if sh.rows = kept; len(lines) > 0 {
		inv.note("%s: left out %s without an identity, the first at line %d", path, text.Count(len(lines), "row", "rows"), lines[0])
	}
}

// truth reads the ways in which exports and spreadsheets spell a Boolean.
func truth(cell string) (value, ok bool) {
	switch fold(cell) {
	case "true", "yes", "y", "1", "wahr", "vrai", "verdadero":
		return true, true
	case "false", "no", "n", "0", "falsch", "faux", "falso":
		return false, true
	}
	return false, false
}

// switchedOff takes a state that it does not know for active, so that the row is still judged.
func switchedOff(column, cell string) bool {
	off := []string{"disabled", "inactive", "deactivated", "deleted", "revoked", "suspended", "terminated", "expired"}
	if value, ok := truth(cell); ok {
		return value == slices.ContainsFunc(off, func(word string) bool { return strings.Contains(fold(column), word) })
	}
	return slices.Contains(off, fold(cell))
}
