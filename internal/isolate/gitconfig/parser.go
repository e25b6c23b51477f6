package gitconfig

import "strings"

// A parser reads the syntax that git-config(1) describes.
type parser struct {
	text []byte
	at   int
}

func isSpace(c byte) bool  { return c == ' ' || c == '\t' || c == '\n' || c == '\r' }
func isLetter(c byte) bool { return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' }
func isName(c byte) bool   { return isLetter(c) || '0' <= c && c <= '9' || c == '-' }

// next returns the next byte. CRLF and the end of the text both read as a line feed.
func (p *parser) next() byte {
	if p.at == len(p.text) {
		return '\n'
	}
	c := p.text[p.at]
	p.at++
	if c == '\r' && p.at < len(p.text) && p.text[p.at] == '\n' {
		return p.next()
	}
	return c
}

func (p *parser) skipLine() {
	for c := p.next(); c != '\n'; {
		c = p.next()
	}
}

// header reads what follows an opening bracket.
func (p *parser) header() (section string, ok bool) {
	var name []byte
	c := p.next()
	for ; isName(c) || c == '.'; c = p.next() {
		name = append(name, c)
	}
	section = strings.ToLower(string(name))
	if section == "" || section[0] == '.' {
		return "", false
	}
	if !isSpace(c) {
		return section, c == ']'
	}

	for isSpace(c) && c != '\n' {
		c = p.next()
	}
	if c != '"' {
		return "", false
	}

	var subsection []byte
	for c = p.next(); c != '"'; c = p.next() {
		if c == '\\' {
			c = p.next()
		}
		if c == '\n' {
			return "", false
		}
		subsection = append(subsection, c)
	}
	return section + "." + string(subsection), p.next() == ']'
}

func (p *parser) entry(section string) (e Entry, ok bool) {
	var name []byte
	c := p.next()
	for ; isName(c); c = p.next() {
		name = append(name, c)
	}
	for c == ' ' || c == '\t' {
		c = p.next()
	}

	e.Key = section + "." + strings.ToLower(string(name))
	if c != '=' {
		e.Bare = true
		return e, c == '\n'
	}
	e.Value, ok = p.value()
	return e, ok
}

func (p *parser) value() (string, bool) {
	var value, space []byte // space counts only if more follows
	for quoted := false; ; {
		c := p.next()
		switch {
		case c == '\n':
			return string(value), !quoted
		case !quoted && (c == '#' || c == ';'):
			p.skipLine()
			return string(value), true
		case !quoted && isSpace(c):
			if len(value) > 0 {
				space = append(space, c)
			}
			continue
		}

		value = append(value, space...)
		space = nil
		switch c {
		case '"':
			quoted = !quoted
		case '\\':
			escaped, known := map[byte]string{'\n': "", 't': "\t", 'b': "\b", 'n': "\n", '\\': `\`, '"': `"`}[p.next()]
			if !known {
				return "", false
			}
			value = append(value, escaped...)
		default:
			value = append(value, c)
		}
	}
}
