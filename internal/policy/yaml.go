package policy

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"sort"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/text"
)

const (
	maxMistakes = 100
	// maxNodes bounds the walk of a document, whose aliases can multiply it.
	maxNodes = 2_000_000
)

// A reader walks the files of a policy and collects every mistake with its line,
// where decoding into structs would stop at the first and lose the line.
type reader struct {
	files    Files
	engines  *Engines // nil if the files are only being read
	mistakes Mistakes
	warnings Mistakes
	rules    []*Rule
	visited  int
}

// A node is a value in a file. Reading an absent node gives the zero value, and
// is no mistake: [fields.need] reports the values that must be there.
type node struct {
	r    *reader
	file string
	key  string
	line int
	yaml *yaml.Node // nil if absent
}

func (n node) mistake(format string, a ...any) Mistake {
	return Mistake{n.file, n.line, text.Clip(fmt.Sprintf(format, a...), 1000)}
}

func (n node) fail(format string, a ...any) {
	if len(n.r.mistakes) < maxMistakes {
		n.r.mistakes = append(n.r.mistakes, n.mistake(format, a...))
	}
}

func (n node) warn(format string, a ...any) {
	if len(n.r.warnings) < maxMistakes {
		n.r.warnings = append(n.r.warnings, n.mistake(format, a...))
	}
}

func (n node) present() bool { return n.yaml != nil }

func (n node) child(key string, line int, y *yaml.Node) node {
	if y.Kind == yaml.AliasNode {
		y = y.Alias
	}
	n.r.visited++
	if n.r.visited > maxNodes {
		n.fail("the policy has too many values")
		y = nil
	} else if y.Tag == "!!null" {
		y = nil
	}
	return node{n.r, n.file, key, line, y}
}

// open returns the top of a file.
func (r *reader) open(file string) node {
	top := node{r: r, file: file, key: "the file", line: 1}
	b, ok := r.files[file]
	if !ok {
		top.fail("the file is missing")
		return top
	}
	if len(b) > MaxFileSize {
		top.fail("the file is over the limit of %d MiB", MaxFileSize>>20)
		return top
	}
	source, fault := text.Decode(b)
	if fault != nil {
		top.line = fault.Line
		top.fail("%v", fault.Err)
		return top
	}
	var doc, second yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(source))
	err := decoder.Decode(&doc)
	if err == nil {
		// A "---" at the very end starts a document with nothing in it, which is harmless.
		for err = decoder.Decode(&second); err == nil && second.Content[0].Tag == "!!null"; {
			err = decoder.Decode(&second)
		}
	}
	switch {
	case err == nil:
		top.line = second.Line
		top.fail("a second YAML document starts here, and would be ignored: join the two")
	case !errors.Is(err, io.EOF):
		top.failSyntax(source, err)
	case len(doc.Content) == 0 || doc.Content[0].Tag == "!!null":
		top.fail("the file is empty")
	default:
		return top.child(top.key, 1, doc.Content[0])
	}
	return top
}

func (n node) failSyntax(source string, err error) {
	cause := strings.TrimPrefix(err.Error(), "yaml: ")
	if m := regexp.MustCompile(`^line (\d+): `).FindStringSubmatch(cause); m != nil {
		n.line, _ = strconv.Atoi(m[1])
		cause = cause[len(m[0]):]
	}
	if strings.HasPrefix(cause, "did not find expected") && !strings.Contains(cause, "alphabetic") {
		// The parser names the line where the enclosing block began. The fault is
		// at the end of the shortest start of the file that fails in the same way.
		lines := strings.SplitAfter(source, "\n")
		n.line = sort.Search(len(lines), func(n int) bool {
			again := yaml.Unmarshal([]byte(strings.Join(lines[:n], "")), new(yaml.Node))
			return again != nil && again.Error() == err.Error()
		})
		cause += " (check the indentation and the brackets of this line and the one before)"
	}
	// The parser's words for the commonest slips do not say what to do.
	for i, line := range slices.Backward(strings.Split(source, "\n")) {
		switch near := i+1 == n.line || i == n.line || i+2 == n.line; {
		case strings.HasPrefix(line, "```"):
			n.line, cause = i+1, "remove the Markdown fence"
		case near && strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
			n.line, cause = i+1, "indent with spaces, not tabs"
		case near && strings.Contains(line, "\u00a0"):
			n.line, cause = i+1, "this line has a non-breaking space: type an ordinary one"
		}
	}
	if strings.Contains(cause, "alphabetic or numeric") || strings.Contains(cause, "unknown anchor") {
		cause += ` (put a value that starts with * in quotes, as in "*:read")`
	}
	n.fail("invalid YAML: %s", cause)
}

// entries returns the values of a mapping in order, each with its key.
func (n node) entries() (out []node) {
	if !n.is(yaml.MappingNode, "a mapping of keys to values") {
		return nil
	}
	seen := map[string]int{}
	for pair := range slices.Chunk(n.yaml.Content, 2) {
		c := n.child(pair[0].Value, pair[0].Line, pair[1])
		if first, twice := seen[c.key]; twice {
			c.fail("%q appears twice; the first is at line %d", c.key, first)
			continue
		}
		seen[c.key] = c.line
		out = append(out, c)
	}
	return out
}

// named is entries for a mapping whose keys are names.
func (n node) named() []node {
	return slices.DeleteFunc(n.entries(), func(c node) bool {
		if !text.IsName(c.key) {
			c.fail("%q cannot be a name: a name is %s", c.key, text.NameRule)
		} else if !c.present() {
			c.fail("%s is empty", c.key)
		}
		return !text.IsName(c.key) || !c.present()
	})
}

// fields is a mapping with a fixed set of keys.
type fields struct {
	node
	values map[string]node
}

func (n node) fields(known ...string) fields {
	f := fields{n, map[string]node{}}
	for _, c := range n.entries() {
		if !slices.Contains(known, c.key) {
			c.fail("unknown key %q: %s", c.key, text.Suggest(c.key, known))
		}
		f.values[c.key] = c
	}
	return f
}

func (f fields) get(key string) node {
	if n, ok := f.values[key]; ok {
		return n
	}
	return node{r: f.r, file: f.file, key: key, line: f.line}
}

// filled is get for a key that may be left out, but where an empty value is more
// likely a slip than a wish for the default.
func (f fields) filled(key string) node {
	n, written := f.values[key]
	if written && !n.present() {
		n.fail("%s is empty: give it a value or remove it", key)
	}
	return f.get(key)
}

func (f fields) need(key string) node {
	n := f.get(key)
	if f.present() && f.yaml.Kind == yaml.MappingNode && !n.present() {
		n.fail("%s needs %q", f.key, key)
	}
	return n
}

// without reports each of keys that is there, although it would have no effect.
func (f fields) without(because string, keys ...string) {
	for _, key := range keys {
		if n := f.get(key); n.present() {
			n.fail("%s has no meaning here, because %s", key, because)
		}
	}
}

// document opens one of our own files, which all start with a schema number.
func (r *reader) document(file string, known ...string) fields {
	f := r.open(file).fields(append(known, "schema")...)
	if schema := f.need("schema"); schema.present() && schema.yaml.Value != "1" {
		schema.fail("this release reads schema 1")
	}
	return f
}

func (n node) is(kind yaml.Kind, words string) bool {
	if n.present() && n.yaml.Kind != kind {
		n.fail("%s must be %s", n.key, words)
	}
	return n.present() && n.yaml.Kind == kind
}

func (n node) items() (out []node) {
	if !n.is(yaml.SequenceNode, "a list, as in [a, b]") {
		return nil
	}
	for _, y := range n.yaml.Content {
		if c := n.child("an item of "+n.key, y.Line, y); c.present() {
			out = append(out, c)
		} else {
			c.fail("%s is empty", c.key)
		}
	}
	return out
}

func (n node) string() string {
	if !n.is(yaml.ScalarNode, "one value") {
		return ""
	}
	// YAML takes a leading "!" for a tag and drops it, which would invert a rule.
	if !strings.HasPrefix(n.yaml.Tag, "!!") {
		n.fail("%s starts with the YAML tag %s: put the value in quotes", n.key, n.yaml.Tag)
	}
	return n.yaml.Value
}

// words reads a sentence, which may have been folded over several lines.
func (n node) words() string {
	s := strings.Join(strings.Fields(n.string()), " ")
	if n.present() && (s == "" || len(s) > 1000 || !text.Plain(s)) {
		n.fail("%s must be visible text of at most 1000 bytes", n.key)
	}
	return s
}

func (n node) name() string {
	s := n.string()
	if n.present() && !text.IsName(s) {
		n.fail("%q cannot be a name: a name is %s", s, text.NameRule)
	}
	return s
}

func (n node) names() (out []string) {
	for _, c := range n.items() {
		out = append(out, c.name())
	}
	return out
}

func (n node) phrases() (out []string) {
	for _, c := range n.items() {
		out = append(out, c.words())
	}
	return out
}

// oneOf returns the first choice if n is absent.
func (n node) oneOf(choices ...string) string {
	s := n.string()
	if slices.Contains(choices, s) {
		return s
	}
	if n.present() {
		n.fail("%s cannot be %q: %s", n.key, s, text.Suggest(s, choices))
	}
	return choices[0]
}

func (n node) bool() bool { return n.oneOf("false", "true") == "true" }

func (n node) int(absent, least, most int) int {
	if !n.present() {
		return absent
	}
	v, err := strconv.Atoi(n.string())
	if err != nil || v < least || v > most {
		n.fail("%s must be a whole number from %d to %d", n.key, least, most)
	}
	return v
}

func (n node) duration(absent, most time.Duration) time.Duration {
	if !n.present() {
		return absent
	}
	d, err := text.ParseDuration(n.string())
	if err != nil || d < time.Second || d > most {
		n.fail("%s must be a time from 1s to %s, written as in 90s, 15m or 8h", n.key, text.Duration(most))
	}
	return d
}

// lineOf returns the line of the file that holds a row of n's text, counting from 1.
func (n node) lineOf(row int) int {
	if n.yaml.Style&yaml.LiteralStyle != 0 {
		return n.yaml.Line + max(min(row, strings.Count(n.yaml.Value, "\n")), 1)
	}
	return n.yaml.Line
}
