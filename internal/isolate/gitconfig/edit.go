package gitconfig

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// Edit returns the file's text without the entries for which drop is true, and with more.
// As git does, it adds an entry to the last block of its section, and removes a header that is left empty.
func (f *File) Edit(drop func(Entry) bool, more Entries) []byte {
	additions, atEnd := f.place(more)
	var text []byte
	copied := 0 // an offset in the text
	next := 0   // an index of the entries
	for i, b := range f.blocks {
		entries := f.Entries[next : next+len(b.spans)]
		next += len(entries)
		emptied := len(entries) > 0 && len(additions[i]) == 0 &&
			!slices.ContainsFunc(entries, func(e Entry) bool { return !drop(e) })
		if emptied && f.isWholeLine(b.header) {
			text = append(text, f.text[copied:b.header.start]...)
			copied = b.header.end + 1
		}

		for j, e := range entries {
			text = append(text, f.text[copied:b.spans[j].start]...)
			copied = b.spans[j].end
			if !drop(e) {
				text = append(text, f.text[b.spans[j].start:copied]...)
				continue
			}
			text = bytes.TrimRight(text, " \t")
			if bytes.HasSuffix(text, []byte("]")) { // the entry shared its header's line
				text = append(text, '\n')
			}
		}
		for _, e := range additions[i] {
			text = appendEntry(endLine(text), e)
		}
	}

	text = append(text, f.text[copied:]...)
	if len(atEnd) == 0 {
		return text
	}
	return append(endLine(text), Format(atEnd)...)
}

// place returns the entries that go in a block, by the block's index, and the entries whose section has no
// block.
func (f *File) place(entries Entries) (inBlock map[int]Entries, atEnd Entries) {
	lastBlock := map[string]int{}
	for i, b := range f.blocks {
		if len(b.spans) > 0 {
			lastBlock[b.section] = i
		}
	}

	inBlock = map[int]Entries{}
	for _, e := range entries {
		if i, found := lastBlock[e.Key[:max(strings.LastIndexByte(e.Key, '.'), 0)]]; found {
			inBlock[i] = append(inBlock[i], e)
		} else {
			atEnd = append(atEnd, e)
		}
	}
	return inBlock, atEnd
}

func (f *File) isWholeLine(s span) bool {
	return (s.start == 0 || f.text[s.start-1] == '\n') && s.end < len(f.text) && f.text[s.end] == '\n'
}

// endLine makes sure that what is added to a text starts a line, and is no part of the last value.
func endLine(text []byte) []byte {
	if len(text) > 0 && text[len(text)-1] != '\n' {
		text = append(text, '\n')
	}
	if bytes.HasSuffix(bytes.TrimRight(text, "\r\n"), []byte(`\`)) {
		text = append(text, '\n')
	}
	return text
}

// Format returns the text of a file with these entries.
func Format(entries Entries) (text []byte) {
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	last := ""
	for _, e := range entries {
		section, subsection, _ := e.Split()
		header := "[" + section + "]\n"
		if e.Pattern() != e.Key || subsection == "*" {
			header = "[" + section + ` "` + quote.Replace(subsection) + "\"]\n"
		}
		if header != last {
			text = append(text, header...)
			last = header
		}
		text = appendEntry(text, e)
	}
	return text
}

func appendEntry(text []byte, e Entry) []byte {
	_, _, name := e.Split()
	value := e.Value
	if strings.ContainsAny(value, "\\\"\n\t\b") {
		value = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\t", `\t`, "\b", `\b`).Replace(value)
	}
	switch {
	case e.Bare:
		return fmt.Appendf(text, "\t%s\n", name)
	case strings.ContainsAny(value, "#;\r") || strings.Trim(value, " ") != value:
		return fmt.Appendf(text, "\t%s = \"%s\"\n", name, value)
	}
	return fmt.Appendf(text, "\t%s = %s\n", name, value)
}
