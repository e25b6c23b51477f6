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
)

// mask replaces each byte of a secret. Keeping the length keeps Content-Length
// and any framing true.
const mask = '*'

// minDerived is the shortest encoded form that is looked for. Shorter ones would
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
			s.forms, s.longest, s.first[form[0]] = append(s.forms, []byte(form)), max(s.longest, len(form)), true
		}
	}
	for _, secret := range secrets {
		add(secret)
		for _, form := range encodings(secret) {
			if len(form) >= minDerived {
				add(form)
			}
		}
	}
	return s
}

func encodings(secret string) []string {
	quoted, _ := json.Marshal(secret) // a string always encodes
	inJSON := string(quoted[1 : len(quoted)-1])
	plainJSON := strings.NewReplacer(`\u003c`, "<", `\u003e`, ">", `\u0026`, "&").Replace(inJSON)
	forms := []string{
		url.QueryEscape(secret), strings.ReplaceAll(url.QueryEscape(secret), "+", "%20"), url.PathEscape(secret),
		inJSON, plainJSON, strings.ReplaceAll(plainJSON, "/", `\/`),
		html.EscapeString(secret), hex.EncodeToString([]byte(secret)),
	}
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

// Mask overwrites the secrets in b, and reports whether there were any.
func (s *Scrubber) Mask(b []byte) (found bool) {
	if s == nil {
		return false
	}
	for _, form := range s.forms {
		for rest := b; ; {
			i := bytes.Index(rest, form)
			if i < 0 {
				break
			}
			for j := range form {
				rest[i+j] = mask
			}
			rest, found = rest[i+len(form):], true
		}
	}
	return found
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
		return len(form) <= len(name) && len(form) >= minDerived && strings.Contains(strings.ToLower(name), strings.ToLower(string(form)))
	})
}

// open returns the length of the longest end of b with which a secret could begin.
func (s *Scrubber) open(b []byte) int {
	for i := max(len(b)-s.longest+1, 0); i < len(b); i++ {
		if s.first[b[i]] && slices.ContainsFunc(s.forms, func(form []byte) bool { return bytes.HasPrefix(form, b[i:]) }) {
			return len(b) - i
		}
	}
	return 0
}

// A Stream masks secrets that are split over several writes. It holds back only
// an end that could begin one, so an event or a line goes out at once.
type Stream struct {
	scrubber *Scrubber
	w        io.Writer
	held     []byte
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
	s.scrubber.Mask(b)
	safe := len(b) - s.scrubber.open(b)
	if safe > 0 {
		if _, err := s.w.Write(b[:safe]); err != nil {
			return 0, err
		}
	}
	s.held = append(s.held[:0], b[safe:]...)
	return len(p), nil
}

// End releases what was held back. Call it only at the true end of a message:
// after a failure, what is held may be the start of a secret.
func (s *Stream) End() (err error) {
	if len(s.held) > 0 {
		_, err = s.w.Write(s.held)
		s.held = s.held[:0]
	}
	return err
}
