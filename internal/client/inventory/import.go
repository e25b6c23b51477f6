package inventory

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/behalf-iam/behalf/internal/base/text"
)

const maxImport = 64 << 20

var errTooMany = fmt.Errorf("there are over %d items: split the input between several runs", maxItems)

// Import adds the identities in a file, whose kind it tells from the content.
func (inv *Inventory) Import(path string) error {
	if err := inv.load(path); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func (inv *Inventory) load(path string) error {
	b, err := read(path, maxImport)
	if err != nil {
		return err
	}
	s, err := inv.decode(path, b)
	if err != nil {
		return err
	}
	var items []Item
	switch start := strings.TrimSpace(s); {
	case start == "":
		return errors.New("it is empty: export it again")
	case isJSON(start):
		items, err = inv.listing(path, s)
	default:
		items, err = inv.table(path, s)
	}
	if err != nil {
		return err
	}
	if len(inv.Items)+len(items) > maxItems {
		return errTooMany
	}
	if len(items) == 0 {
		inv.note("%s lists no identities", path)
	}
	for i := range items {
		items[i].Location = path
	}
	inv.Items = append(inv.Items, items...)
	return nil
}

// isJSON does not take a title such as "[Internal] Accounts" for an array.
func isJSON(s string) bool {
	rest, array := strings.CutPrefix(s, "[")
	rest = strings.TrimSpace(rest)
	return s[0] == '{' || array && (rest == "" || strings.IndexByte(`{]"/`, rest[0]) >= 0) ||
		strings.HasPrefix(s, "//") || strings.HasPrefix(s, "/*")
}

func read(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	defer f.Close()
	b, err := io.ReadAll(io.LimitReader(f, limit+1))
	switch {
	case err != nil:
		return nil, withoutPath(err)
	case int64(len(b)) > limit:
		return nil, fmt.Errorf("it is over the limit of %d MiB: split it", limit>>20)
	case bytes.HasPrefix(b, []byte("PK\x03\x04")), bytes.HasPrefix(b, []byte("\xd0\xcf\x11\xe0")), bytes.HasPrefix(b, []byte("\x1f\x8b")):
		return nil, errors.New("it is a workbook or an archive: unpack it, or save the sheet as CSV")
	}
	return b, nil
}

// decode returns a file's text, however it was saved.
func (inv *Inventory) decode(path string, b []byte) (string, error) {
	s, fault := text.Decode(b)
	if fault != nil {
		// A file that has UTF-8 letters too is damaged, and a code page would garble those.
		if bytes.IndexByte(b, 0) >= 0 || bytes.ContainsFunc(b, func(r rune) bool { return r >= utf8.RuneSelf && r != utf8.RuneError }) {
			return "", fault
		}
		converted, err := charmap.Windows1252.NewDecoder().Bytes(b)
		if err != nil {
			return "", fault
		}
		if s, fault = text.Decode(converted); fault != nil {
			return "", fault
		}
		inv.note("%s is not UTF-8, and was read as Windows-1252: if names look wrong, save it as UTF-8", path)
	}
	s = strings.TrimSuffix(s, "\x1a") // with which DOS tools end a file
	// Text that is pasted from a chat or a wiki comes in a fence.
	if fenced := strings.TrimSpace(s); strings.HasPrefix(fenced, "```") && strings.HasSuffix(fenced, "\n```") {
		_, inner, _ := strings.Cut(strings.TrimSuffix(fenced, "```"), "\n")
		s = "\n" + inner // so that lines keep their numbers
	}
	return s, nil
}

// withoutPath is for callers that name the file themselves.
func withoutPath(err error) error {
	if e, ok := errors.AsType[*os.PathError](err); ok {
		return e.Err
	}
	return err
}

// fold makes "Last Used", "last_used" and "lastUsed" the same.
func fold(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, s)
}

// blank reports whether a cell is one of the ways to say nothing.
func blank(cell string) bool {
	switch fold(cell) {
	case "", "na", "none", "null", "nan", "unknown", "notsupported", "noinformation", "notapplicable", "notavailable":
		return true
	}
	return false
}
