package vault

import (
	"bytes"
	"encoding/binary"
	"regexp"
	"strings"
)

// minDetected is the shortest secret that is looked for in requests. A shorter secret
// may be a word, and would deny every request that mentions the word.
const minDetected = 12

// A Detector finds stored secrets and private keys in what an agent sends. Its time
// does not grow with the number of secrets.
type Detector struct {
	starts  [1 << 12]uint64     // a bit for the hash of each key of forms
	forms   map[uint64][][]byte // by their first eight bytes
	longest int
	// key matches enough of a private key to be sure that it is a key, and keyStart only a key's first line.
	key, keyStart *regexp.Regexp
}

// keyWindow is more than a private key's start needs.
const keyWindow = 512

func slot(start uint64) (word int, bit uint64) {
	h := start * 0x9e3779b97f4a7c15 >> 46
	return int(h >> 6), 1 << (h & 63)
}

// NewDetector returns a Detector for secrets, whole and in their common encodings.
func NewDetector(secrets ...string) *Detector {
	// Source code often has a key's first line alone, so this wants some of the key too.
	const (
		space     = `(?: |\+|%20)`
		firstLine = `BEGIN(?:` + space + `[A-Z0-9-]{1,20}){0,3}` +
			space + `PRIVATE` + space + `KEY(?:` + space + `BLOCK)?-----`
	)
	d := &Detector{
		forms:   map[uint64][][]byte{},
		longest: keyWindow,
		key: regexp.MustCompile(`^(?:` + firstLine +
			`[\w\s\\%:,.+=/-]{0,200}?[A-Za-z0-9+/%]{60}|AGE-SECRET-KEY-1[0-9A-Z]{58})`),
		keyStart: regexp.MustCompile(`^(?:` + firstLine + `|AGE-SECRET-KEY-1([0-9A-Z]{58}))`),
	}

	for _, secret := range secrets {
		_, token, hasScheme := strings.Cut(secret, " ")
		if hasScheme && !strings.ContainsAny(token, " \n") && len(token) >= minDetected {
			secret = token // after its scheme
		}
		for _, form := range append(encodings(secret), secret) {
			if len(secret) >= minDetected {
				start := binary.LittleEndian.Uint64([]byte(form))
				word, bit := slot(start)
				d.starts[word] |= bit
				d.forms[start] = append(d.forms[start], []byte(form))
				d.longest = max(d.longest, len(form))
			}
		}
	}
	return d
}

// A Finding says what some text holds.
type Finding struct{ Secret, PrivateKey bool }

// Find adds to f what b holds. A nil Detector finds nothing.
func (d *Detector) Find(b []byte, f *Finding) {
	if d == nil {
		return
	}
	f.Secret = f.Secret || len(d.secretSpans(b, len(b))) > 0
	for _, word := range keyWords() {
		for rest := b; !f.PrivateKey; rest = rest[1:] {
			i := bytes.Index(rest, []byte(word))
			if i < 0 {
				break
			}
			rest = rest[i:]
			f.PrivateKey = d.key.Match(rest[:min(len(rest), keyWindow)])
		}
	}
}

// keyWords are the words by which a private key is found.
func keyWords() []string { return []string{"BEGIN", "AGE-SECRET"} }

// secretSpans returns where each stored secret lies that starts within b[:before].
func (d *Detector) secretSpans(b []byte, before int) (spans [][2]int) {
	for i := 0; i < before && i+8 <= len(b) && len(d.forms) > 0; i++ {
		start := binary.LittleEndian.Uint64(b[i:])
		if word, bit := slot(start); d.starts[word]&bit == 0 {
			continue
		}
		for _, form := range d.forms[start] {
			if bytes.HasPrefix(b[i:], form) {
				spans = append(spans, [2]int{i, i + len(form)})
			}
		}
	}
	return spans
}

// Next is Find for a part of a stream. tail is what Next returned for the part before.
func (d *Detector) Next(tail, b []byte, f *Finding) []byte {
	if d == nil {
		return nil
	}
	d.Find(b, f)
	if len(tail) > 0 {
		d.Find(append(tail, b[:min(len(b), d.longest)]...), f)
	}
	tail = append(tail, b[max(len(b)-d.longest, 0):]...)
	return append(tail[:0], tail[max(len(tail)-d.longest, 0):]...)
}
