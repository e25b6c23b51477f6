// Package text handles words that come from people and agents: it decodes files
// however they were saved, and makes strings safe to show.
package text

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	encoding "golang.org/x/text/encoding/unicode"
)

// A LineError is a fault at a line of a file.
type LineError struct {
	Line int
	Err  error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

// Decode returns the text of a file in UTF-8 or UTF-16, without its byte-order
// mark and with its line ends as "\n". It does not guess at legacy code pages.
func Decode(b []byte) (string, *LineError) {
	if order, ok := utf16Order(b); ok {
		decoded, err := encoding.UTF16(order, encoding.UseBOM).NewDecoder().Bytes(b)
		if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
			return "", &LineError{1, errors.New("this is damaged UTF-16: save the file as UTF-8")}
		}
		b = decoded
	}
	s := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimLeft(string(b), "\ufeff"))
	for i, line := range strings.Split(s, "\n") {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", &LineError{i + 1, errors.New("this is neither UTF-8 nor UTF-16: save the file as UTF-8")}
		}
	}
	return s, nil
}

// utf16Order recognises a byte-order mark, or else the zero half of a first
// character that is ASCII.
func utf16Order(b []byte) (encoding.Endianness, bool) {
	switch {
	case len(b) < 2:
	case b[0] == 0xff && b[1] == 0xfe, b[0] != 0 && b[1] == 0:
		return encoding.LittleEndian, true
	case b[0] == 0xfe && b[1] == 0xff, b[0] == 0 && b[1] != 0:
		return encoding.BigEndian, true
	}
	return encoding.LittleEndian, false
}

// Plain reports whether s is one line of visible text.
func Plain(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !harmless(r) })
}

// harmless includes the two joiners, which emoji and several scripts need.
func harmless(r rune) bool { return unicode.IsGraphic(r) || r == '\u200c' || r == '\u200d' }

// Escape spells out whatever in s could move a cursor, change a colour or
// reorder a line.
func Escape(s string) string { return escape(s, harmless) }

// Reveal is Escape for what someone is to approve. It also spells out what has no shape, and could hide data.
func Reveal(s string) string {
	return escape(s, func(r rune) bool {
		return unicode.IsGraphic(r) && (r < utf8.RuneSelf || !unicode.In(r, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point))
	})
}

func escape(s string, harmless func(rune) bool) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !harmless(r) }) {
		return s
	}
	var b strings.Builder
	for i, r := range s {
		switch {
		case r == utf8.RuneError && !strings.HasPrefix(s[i:], "\uFFFD"):
			fmt.Fprintf(&b, `\x%02x`, s[i])
		case harmless(r):
			b.WriteRune(r)
		default:
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}

// EscapeJSON is Escape for a JSON text, whose meaning it keeps. JSON itself
// escapes only the controls of ASCII.
func EscapeJSON(s string) string {
	var b strings.Builder
	for _, r := range s {
		if r < 0x7f || harmless(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}

// Clip returns s as valid UTF-8, cut to about n bytes.
func Clip(s string, n int) string {
	if len(s) > n {
		s = s[:n] + "…"
	}
	return strings.ToValidUTF8(s, "\ufffd")
}

// Short returns the start of a hash or identifier, for people to compare.
func Short(hash string) string { return hash[:min(len(hash), 12)] }

// Duration prints d as people write it: "1h30m", not "1h30m0s".
func Duration(d time.Duration) string {
	unit := time.Second
	if d >= time.Hour {
		unit = time.Minute
	}
	s := d.Round(unit).String()
	if strings.HasSuffix(s, "m0s") {
		s = strings.TrimSuffix(s, "0s")
	}
	if strings.HasSuffix(s, "h0m") {
		s = strings.TrimSuffix(s, "0m")
	}
	return s
}

// Count returns "1 entry" or "2 entries".
func Count[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

// Suggest says what a mistyped word could have been.
func Suggest(word string, known []string) string {
	best, least := "", len(word)/3+2
	for _, k := range known {
		if d := distance(strings.ToLower(Clip(word, 64)), strings.ToLower(k)); d < least {
			best, least = k, d
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %q?", best)
	}
	if len(known) == 0 {
		return "there are none"
	}
	return "use one of: " + Clip(strings.Join(known, ", "), 400)
}

// distance is Levenshtein's.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// NameRule says in words what IsName accepts.
const NameRule = "up to 64 letters, digits and . _ - @, starting with a letter or digit"

// IsName reports whether s can name a person, role, agent, tool or secret. Such
// a name is safe in a path, a header, a relation and a terminal.
func IsName(s string) bool {
	for i, c := range []byte(s) {
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && (i == 0 || !strings.ContainsRune("._-@", rune(c))) {
			return false
		}
	}
	return s != "" && len(s) <= 64
}

// ToName makes a name out of s, or returns fallback if nothing of s is usable.
func ToName(s, fallback string) string {
	s = strings.Map(func(r rune) rune {
		if IsName("a" + string(r)) {
			return r
		}
		return '-'
	}, s)
	if s = strings.Trim(s[:min(len(s), 64)], "._-@"); s == "" {
		return fallback
	}
	return s
}

// Quote makes s one word of a shell command.
func Quote(s string) string {
	if s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r != '/' && r != ':' && !IsName("a"+string(r)) }) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}

// ParseDuration is [time.ParseDuration], and also takes whole days, as in 7d.
func ParseDuration(s string) (time.Duration, error) {
	if number, ok := strings.CutSuffix(s, "d"); ok {
		if days, err := strconv.ParseUint(number, 10, 16); err == nil {
			return time.Duration(days) * 24 * time.Hour, nil
		}
	} else if d, err := time.ParseDuration(s); err == nil {
		return d, nil
	}
	return 0, errors.New("a time is written as in 90s, 15m, 8h or 7d")
}
