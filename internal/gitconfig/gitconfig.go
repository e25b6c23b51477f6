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

	text  []byte
	spans [][2]int // of each entry, from its name to the end of its last line
}

// ErrSyntax says that git would refuse the file, or might read it in another way.
var ErrSyntax = errors.New("it is not a valid git configuration")

// Parse reads a file's text.
func Parse(text []byte) (*File, error) {
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, ErrSyntax
	}
	f, p := &File{text: text}, &parser{text: text}
	if bytes.HasPrefix(text, []byte("\ufeff")) {
		p.at = len("\ufeff")
	}
	for section := ""; p.at < len(text); {
		start, ok := p.at, true
		switch c := p.next(); {
		case isSpace(c):
		case c == '#' || c == ';':
			p.skipLine()
		case c == '[':
			section, ok = p.header()
		case isLetter(c) && section != "":
			var e Entry
			p.at = start
			e, ok = p.entry(section)
			f.Entries, f.spans = append(f.Entries, e), append(f.spans, [2]int{start, p.at})
		default:
			ok = false
		}
		if !ok {
			return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(text[:start], []byte("\n")), ErrSyntax)
		}
	}
	return f, nil
}

// Edit returns the file's text without the entries for which drop is true, and with more at its end.
func (f *File) Edit(drop func(Entry) bool, more Entries) []byte {
	var text []byte
	copied := 0
	for i, e := range f.Entries {
		if !drop(e) {
			continue
		}
		text = bytes.TrimRight(append(text, f.text[copied:f.spans[i][0]]...), " \t")
		if bytes.HasSuffix(text, []byte("]")) { // the entry shared its header's line
			text = append(text, '\n')
		}
		copied = f.spans[i][1]
	}
	text = append(text, f.text[copied:]...)
	if len(more) == 0 {
		return text
	}
	if len(text) > 0 && text[len(text)-1] != '\n' {
		text = append(text, '\n')
	}
	if bytes.HasSuffix(bytes.TrimRight(text, "\r\n"), []byte(`\`)) { // or the last value would go on into what is added
		text = append(text, '\n')
	}
	return append(text, Format(more)...)
}

// Format returns the text of a file with these entries.
func Format(entries Entries) (text []byte) {
	quoteName := strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	quoteValue := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\t", `\t`, "\b", `\b`)
	last := ""
	for _, e := range entries {
		section, subsection, name := e.Split()
		header := "[" + section + "]\n"
		if e.Pattern() != e.Key || subsection == "*" {
			header = "[" + section + ` "` + quoteName.Replace(subsection) + "\"]\n"
		}
		if header != last {
			text, last = append(text, header...), header
		}
		switch value := quoteValue.Replace(e.Value); {
		case e.Bare:
			text = fmt.Appendf(text, "\t%s\n", name)
		case strings.ContainsAny(value, "#;\r") || strings.Trim(value, " ") != value:
			text = fmt.Appendf(text, "\t%s = \"%s\"\n", name, value)
		default:
			text = fmt.Appendf(text, "\t%s = %s\n", name, value)
		}
	}
	return text
}
