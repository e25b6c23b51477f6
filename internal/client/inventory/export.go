package inventory

import (
	"encoding/csv"
	"io"
	"strings"
	"time"
	"unicode"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// WriteCSV writes the items in UTF-8, with a header and with times in UTC.
func (inv *Inventory) WriteCSV(w io.Writer) error {
	out := csv.NewWriter(w)
	if err := out.Write(strings.Fields("source kind name id owner state created last_used rotated expires flags location fingerprint")); err != nil {
		return err
	}
	for _, it := range inv.Items {
		used := timestamp(it.LastUsed)
		if it.NeverUsed {
			used = "never"
		}
		cells := []string{it.Source, it.Kind, it.Name, it.ID, it.Owner, it.State, timestamp(it.Created), used,
			timestamp(it.Rotated), timestamp(it.Expires), strings.Join(it.Flags, " "), it.Location, it.Fingerprint}
		for i, c := range cells {
			cells[i] = inert(c)
		}
		if err := out.Write(cells); err != nil {
			return err
		}
	}
	out.Flush()
	return out.Error()
}

func timestamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

// inert puts an apostrophe wherever a formula could start. That includes after a
// separator within the cell: a spreadsheet that expects semicolons splits there,
// whatever the quotes.
func inert(cell string) string {
	var b strings.Builder
	start := true
	for _, r := range text.Escape(cell) {
		if start && strings.ContainsRune("=+-@＝＋－＠", r) {
			b.WriteByte('\'')
		}
		start = r == ';' || r == ',' || start && (r == '"' || unicode.IsSpace(r))
		b.WriteRune(r)
	}
	return b.String()
}
