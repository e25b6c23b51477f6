package vault

import (
	"bytes"
	"io"
)

const (
	// maxKeyText bounds the text of one private key. An RSA key of 16,384 bits takes
	// 13 kB, and a PGP key with its subkeys can take more.
	maxKeyText = 64 << 10
	// maxKeyGap is the most text that may stand between two lines of a key: a line
	// number, a file's name, or PGP's headers.
	maxKeyGap = 256
	// minFirstLine is the shortest run of base64 with which a key can start. A commit's hash is shorter.
	minFirstLine = 56
	// minKeyLine is the shortest run of base64 that is taken for a later line of a key.
	minKeyLine = 40
	// redactAtOnce is how much of a stream is searched in one go.
	redactAtOnce = 2 * maxKeyText
)

// A Redactor overwrites stored secrets and private keys in what an agent sends. It keeps
// the length, and leaves every escape whole, so that JSON stays JSON.
type Redactor struct {
	detector *Detector
	keepKeys bool
}

// Redactor returns a Redactor for the detector's secrets. With keepKeys, private keys pass.
func (d *Detector) Redactor(keepKeys bool) *Redactor {
	return &Redactor{detector: d, keepKeys: keepKeys}
}

// Redact overwrites what starts within b[:before], and adds what it overwrote to found.
func (r *Redactor) Redact(b []byte, before int, found *Finding) {
	secrets := r.detector.secretSpans(b, before)
	var keys [][2]int
	if !r.keepKeys {
		keys = r.keySpans(b, before)
	}
	overwrite(b, secrets)
	overwrite(b, keys)
	found.Secret = found.Secret || len(secrets) > 0
	found.PrivateKey = found.PrivateKey || len(keys) > 0
}

// keySpans returns where the secret part of each private key lies.
func (r *Redactor) keySpans(b []byte, before int) (spans [][2]int) {
	for _, word := range keyWords() {
		for at := 0; ; at++ {
			i := bytes.Index(b[at:], []byte(word))
			at += i
			if i < 0 || at >= before {
				break
			}
			match := r.detector.keyStart.FindSubmatchIndex(b[at:min(len(b), at+keyWindow)])
			switch {
			case match == nil:
			case match[2] >= 0: // an age key is one word
				spans = append(spans, [2]int{at + match[2], at + match[3]})
			default:
				lines := keyLines(b[:min(len(b), at+maxKeyText)], at+match[1])
				if len(lines) > 0 {
					spans = append(spans, lines...)
					at = lines[len(lines)-1][1] - 1
				}
			}
		}
	}
	return spans
}

// keyLines returns the lines of base64 that follow a key's first line, which ends at start.
// Source code often has that first line alone, and then there are no lines. A key ends with the JSON
// string that holds the key, since the next string may be a signature that the model's vendor checks.
func keyLines(b []byte, start int) (lines [][2]int) {
	var short [][2]int // the runs since the last whole line
	lastLine := start
	for at := start; at < len(b) && at-lastLine <= maxKeyGap && b[at] != '"'; {
		if bytes.HasPrefix(b[at:], []byte("-----END")) {
			if len(lines) == 0 {
				return nil
			}
			return append(lines, short...) // a key's last line can have any length
		}
		end := base64Run(b, at)
		switch {
		case end-at >= minFirstLine, end-at >= minKeyLine && len(lines) > 0:
			lines = append(lines, [2]int{at, end})
			short = nil
			lastLine = end
		case end > at:
			short = append(short, [2]int{at, end})
		default:
			end = skipEscape(b, at)
		}
		at = end
	}
	return lines
}

// base64Run returns the end of the base64 that starts at an offset. The escapes that JSON
// and URLs have for base64's punctuation are part of a run.
func base64Run(b []byte, at int) int {
	for at < len(b) {
		c := b[at]
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if alphanumeric || c == '+' || c == '/' || c == '=' || c == '%' {
			at++
			continue
		}
		end := skipEscape(b, at)
		switch string(bytes.ToLower(bytes.TrimLeft(b[at:end], `\`))) {
		case "/", "u002b", "u002f", "u003d":
			at = end
		default:
			return at
		}
	}
	return at
}

// skipEscape returns the offset after one byte, or after the escape that starts there.
// JSON within JSON has several backslashes before the letter.
func skipEscape(b []byte, at int) int {
	end := at
	for end < len(b) && b[end] == '\\' {
		end++
	}
	switch {
	case end == at:
		return at + 1
	case end == len(b):
		return end
	case b[end] == 'u':
		return min(end+len("u0000"), len(b))
	case bytes.IndexByte([]byte(`/bfnrt`), b[end]) >= 0:
		return end + 1
	case b[end] == '"' && (end-at)%2 == 1:
		return end + 1
	}
	return end
}

// Reader returns source, redacted. It reads well ahead, so it does not suit a stream
// whose sender waits for answers. It calls found after each part in which it overwrote something.
func (r *Redactor) Reader(source io.Reader, found func(Finding)) io.Reader {
	return &redactingReader{redactor: r, source: source, found: found}
}

type redactingReader struct {
	redactor *Redactor
	source   io.Reader
	found    func(Finding)

	buffer bytes.Buffer
	ready  int   // how much of buffer is redacted
	err    error // of the source
}

func (r *redactingReader) Read(p []byte) (int, error) {
	if r.ready == 0 && r.err == nil {
		r.fill()
	}
	if r.ready == 0 {
		return 0, r.err
	}
	n := copy(p, r.buffer.Next(min(len(p), r.ready)))
	r.ready -= n
	return n, nil
}

// fill reads on, and redacts all but an end that is long enough to hold whatever starts before it.
func (r *redactingReader) fill() {
	ahead := max(maxKeyText, r.redactor.detector.longest)
	_, r.err = io.CopyN(&r.buffer, r.source, int64(redactAtOnce+ahead-r.buffer.Len()))
	switch r.err {
	case nil:
		r.ready = redactAtOnce
	case io.EOF:
		r.ready = r.buffer.Len()
	default:
		return // the end may be the start of a secret
	}
	var found Finding
	r.redactor.Redact(r.buffer.Bytes(), r.ready, &found)
	if found != (Finding{}) {
		r.found(found)
	}
}
