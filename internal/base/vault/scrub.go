package vault

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"html"
	"io"
	"net/url"
	"slices"
	"strings"
	"unicode"
)

// mask replaces each byte of a secret. Keeping the length keeps Content-Length
// and any framing true.
const mask = '*'

// minDerived is the shortest encoded form that is looked for. Shorter forms would
// match by chance.
const minDerived = 8

// A Scrubber masks secrets, as they are and in their common encodings. A nil
// Scrubber masks nothing.
type Scrubber struct {
	forms   [][]byte
	longest int
	first   [256]bool // the bytes with which a form starts
}

// NewScrubber returns a Scrubber for secrets.
func NewScrubber(secrets ...string) *Scrubber {
	s := new(Scrubber)
	add := func(form string) {
		if form != "" && !slices.ContainsFunc(s.forms, func(f []byte) bool { return string(f) == form }) {
			s.forms = append(s.forms, []byte(form))
			s.longest = max(s.longest, len(form))
			s.first[form[0]] = true
		}
	}
	for _, secret := range secrets {
		add(secret)
		for _, form := range slices.Concat(encodings(secret), parts(secret)) {
			if len(form) >= minDerived {
				add(form)
			}
		}
	}
	return s
}

// parts returns the pieces of a secret that may come back by themselves.
func parts(secret string) (forms []string) {
	// A secret stored with its scheme, as "Token abc", is echoed without the scheme.
	if scheme, token, ok := strings.Cut(secret, " "); ok && !strings.ContainsAny(token, " \n") {
		forms = append(encodings(token), token)
		if pair, err := base64.StdEncoding.DecodeString(token); err == nil && strings.EqualFold(scheme, "Basic") {
			_, password, _ := strings.Cut(string(pair), ":")
			forms = append(forms, password)
		}
	}

	// A key in PEM has too many runs for what follows.
	for line := range strings.Lines(secret) {
		line = strings.TrimSpace(line)
		if len(line) >= 20 && len(line) < len(secret) && !strings.HasPrefix(line, "-----") {
			forms = append(forms, line)
		}
	}

	// There are more ways to escape punctuation than can be listed, but none touches
	// letters and digits. A run that mixes the two is no word that a reply would have.
	const digits = "0123456789"
	runs := strings.FieldsFunc(secret, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	for _, run := range runs[:min(len(runs), 16)] {
		if len(run) >= 10 && strings.ContainsAny(run, digits) && strings.Trim(run, digits) != "" {
			forms = append(forms, run)
		}
	}
	return forms
}

func encodings(secret string) []string {
	quoted, _ := json.Marshal(secret) // a string always encodes
	inJSON := string(quoted[1 : len(quoted)-1])
	plainJSON := strings.NewReplacer(`\u003c`, "<", `\u003e`, ">", `\u0026`, "&").Replace(inJSON)
	slashedJSON := strings.ReplaceAll(plainJSON, "/", `\/`)
	inQuery := url.QueryEscape(secret)
	inHTML := html.EscapeString(secret)
	forms := []string{
		inQuery,
		strings.ReplaceAll(inQuery, "+", "%20"),
		url.PathEscape(secret),
		inJSON,
		plainJSON,
		slashedJSON,
		strings.NewReplacer("%2F", "/", "+", "%20").Replace(inQuery),
		strings.ReplaceAll(plainJSON, "+", `\u002B`),
		strings.ReplaceAll(inHTML, "+", "&#43;"),
		inHTML,
		hex.EncodeToString([]byte(secret)),
	}

	// A result often has JSON within one of its strings.
	again := strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	forms = append(forms, again.Replace(inJSON), again.Replace(plainJSON), again.Replace(slashedJSON))

	// Within a longer text, the secret can start at any of three offsets in a
	// base64 group. Its form is the characters that no neighbour has a bit in.
	for offset := range 3 {
		padded := append(make([]byte, offset), secret...)
		for _, encoding := range []*base64.Encoding{base64.RawStdEncoding, base64.RawURLEncoding} {
			if from, to := (offset*8+5)/6, len(padded)*8/6; from < to {
				forms = append(forms, encoding.EncodeToString(padded)[from:to])
			}
		}
	}
	return forms
}

// find returns where secrets start and end in b. One secret may lie within another, so
// all are found before any is masked.
func (s *Scrubber) find(b []byte) (spans [][2]int) {
	if s == nil {
		return nil
	}
	for _, form := range s.forms {
		for from := 0; ; {
			i := bytes.Index(b[from:], form)
			if i < 0 {
				break
			}
			spans = append(spans, [2]int{from + i, from + i + len(form)})
			from += i + 1
		}
	}
	return spans
}

func overwrite(b []byte, spans [][2]int) {
	for _, span := range spans {
		for i := span[0]; i < min(span[1], len(b)); i++ {
			b[i] = mask
		}
	}
}

// Mask overwrites the secrets in b, and reports whether there were any.
func (s *Scrubber) Mask(b []byte) bool {
	spans := s.find(b)
	overwrite(b, spans)
	return len(spans) > 0
}

// String returns v with its secrets masked.
func (s *Scrubber) String(v string) string {
	if b := []byte(v); s.Mask(b) {
		return string(b)
	}
	return v
}

// InName reports whether a header's name, whose case is not kept, holds a secret.
func (s *Scrubber) InName(name string) bool {
	return s != nil && slices.ContainsFunc(s.forms, func(form []byte) bool {
		mayFit := len(form) <= len(name) && len(form) >= minDerived
		return mayFit && strings.Contains(strings.ToLower(name), strings.ToLower(string(form)))
	})
}

// open returns the length of the longest end of b with which a secret could begin.
func (s *Scrubber) open(b []byte) int {
	for i := max(len(b)-s.longest+1, 0); i < len(b); i++ {
		if s.first[b[i]] && s.mayBegin(b[i:]) {
			return len(b) - i
		}
	}
	return 0
}

// mayBegin reports whether some form starts with b, and goes on beyond b.
func (s *Scrubber) mayBegin(b []byte) bool {
	return slices.ContainsFunc(s.forms, func(form []byte) bool {
		return len(form) > len(b) && bytes.HasPrefix(form, b)
	})
}

// A Stream masks secrets that are split over several writes. It holds back only
// an end that could begin a secret, so an event or a line goes out at once.
type Stream struct {
	scrubber *Scrubber
	w        io.Writer
	held     []byte // as it came
	covered  int    // how much of held ends a secret whose start has been written
}

// Stream returns a writer that scrubs into w.
func (s *Scrubber) Stream(w io.Writer) *Stream { return &Stream{scrubber: s, w: w} }

// Write passes p on, and unlike most writers it changes p.
func (s *Stream) Write(p []byte) (int, error) {
	if s.scrubber == nil {
		return s.w.Write(p)
	}
	b := p
	if len(s.held) > 0 {
		b = append(s.held, p...) //nolint:gocritic // held is refilled below
	}
	return len(p), s.release(b, len(b)-s.scrubber.open(b))
}

// release writes the first n bytes of b, and holds the rest.
func (s *Stream) release(b []byte, n int) (err error) {
	spans := s.scrubber.find(b)
	if s.covered > 0 {
		spans = append(spans, [2]int{0, s.covered})
	}
	s.covered = 0
	for _, span := range spans {
		if span[0] < n || span[0] == 0 {
			s.covered = max(s.covered, span[1]-n)
		}
	}

	overwrite(b[:n], spans)
	if n > 0 {
		_, err = s.w.Write(b[:n])
	}
	s.held = append(s.held[:0], b[n:]...)
	return err
}

// End releases what was held back. Call it only at the true end of a message:
// after a failure, what is held may be the start of a secret.
func (s *Stream) End() error { return s.release(s.held, len(s.held)) }
