// Package gitconfig reads and edits git's configuration files as git reads them.
//
// It does not run git, since an agent may have written both the file and the git that is
// first on the PATH. Edits leave all other text as it is.
package gitconfig

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// An Entry is one setting.
type Entry struct {
	// Key is section.name or section.subsection.name. Only a subsection keeps its case.
	Key   string
	Value string
	// Bare says that the name has no equals sign after it, which means true.
	Bare bool
}

// Split returns the three parts of the key.
func (e Entry) Split() (section, subsection, name string) {
	first, last := strings.IndexByte(e.Key, '.'), strings.LastIndexByte(e.Key, '.')
	if first == last {
		return e.Key[:max(first, 0)], "", e.Key[last+1:]
	}
	return e.Key[:first], e.Key[first+1 : last], e.Key[last+1:]
}

// Pattern returns the key with * in place of any subsection.
func (e Entry) Pattern() string {
	if strings.Count(e.Key, ".") < 2 {
		return e.Key
	}
	section, _, name := e.Split()
	return section + ".*." + name
}

// True reports whether the entry, as a boolean, is on.
func (e Entry) True() bool {
	return e.Bare || !slices.Contains([]string{"", "0", "false", "no", "off"}, strings.ToLower(e.Value))
}

// Entries are settings in the order in which git reads them.
type Entries []Entry

// Set returns the entries as a set, since a file may have very many.
func (es Entries) Set() map[Entry]bool {
	set := map[Entry]bool{}
	for _, e := range es {
		set[e] = true
	}
	return set
}

// Keys returns the set of the entries' keys.
func (es Entries) Keys() map[string]bool {
	keys := map[string]bool{}
	for _, e := range es {
		keys[e.Key] = true
	}
	return keys
}

// Last returns the entry that counts for a key, or the zero Entry.
func (es Entries) Last(key string) Entry {
	for _, e := range slices.Backward(es) {
		if e.Key == key {
			return e
		}
	}
	return Entry{}
}

// A File is a parsed configuration file.
type File struct {
	Entries Entries

	text   []byte
	blocks []block
}

// A block is a section's header with the entries under it.
type block struct {
	section string
	header  span
	// spans has a span for each entry, from the entry's name to the end of its last line.
	spans []span
}

type span struct{ start, end int }

// ErrSyntax says that git would refuse the file, or might read it in another way.
var ErrSyntax = errors.New("it is not a valid git configuration")

// Parse reads a file's text.
func Parse(text []byte) (*File, error) {
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, ErrSyntax
	}

	f := &File{text: text}
	p := &parser{text: text}
	if bytes.HasPrefix(text, []byte("\ufeff")) {
		p.at = len("\ufeff")
	}

	for section := ""; p.at < len(text); {
		start := p.at
		ok := true
		c := p.next()
		switch {
		case isSpace(c):
		case c == '#' || c == ';':
			p.skipLine()
		case c == '[':
			section, ok = p.header()
			f.blocks = append(f.blocks, block{section: section, header: span{start, p.at}})
		case isLetter(c) && section != "":
			var e Entry
			p.at = start
			e, ok = p.entry(section)
			f.Entries = append(f.Entries, e)
			last := &f.blocks[len(f.blocks)-1]
			last.spans = append(last.spans, span{start, p.at})
		default:
			ok = false
		}
		if !ok {
			return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(text[:start], []byte("\n")), ErrSyntax)
		}
	}
	return f, nil
}
