package protocol

import (
	"bytes"
	"encoding/json"
	"net/url"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Many frameworks let a POST name its "real" method in a header, the query or
// the body, which would turn a judged write into a delete. Bodies can be of any
// size, so they are searched as they stream past, in constant memory.

func overrideRefusal() *problem.Problem {
	return bad("the request asks the server to take it for another method or path").
		Try("send the method and the path that you mean")
}

func isOverrideHeader(name string) bool {
	switch strings.ReplaceAll(strings.ToLower(name), "_", "-") {
	case "x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-rewrite-url",
		"x-original-method", "x-original-uri", "x-forwarded-method", "x-forwarded-uri":
		return true
	}
	return false
}

func isOverrideName(name string) bool {
	name = policy.Fold(strings.TrimLeft(name, " []"))
	if i := strings.IndexAny(name, "[]\x00"); i >= 0 {
		name = name[:i]
	}
	// PHP turns the dot of .method into an underscore, and Google's APIs read $httpMethod.
	return name == "_method" || name == ".method" || name == "$httpmethod" || isOverrideHeader(name)
}

// A finder is given a body piece by piece, and reports when it has met an override.
type finder interface{ find(piece []byte) bool }

// maxName is more than any override's name takes, however it is escaped.
const maxName = 256

// A formFinder searches the names of a query or a form.
type formFinder struct {
	name    []byte
	inValue bool
}

func (f *formFinder) find(piece []byte) bool {
	for _, c := range piece {
		switch {
		case c == '&' || c == ';':
			f.name = f.name[:0]
			f.inValue = false
		case f.inValue:
		case c == '=':
			f.inValue = true
			if name, _ := url.QueryUnescape(string(f.name)); isOverrideName(name) || isOverrideName(string(f.name)) {
				return true
			}
		case len(f.name) < maxName:
			f.name = append(f.name, c)
			// Servers skip leading spaces, which must not use up the buffer.
			if string(f.name) == "+" || string(f.name) == " " || string(f.name) == "%20" {
				f.name = f.name[:0]
			}
		}
	}
	return false
}

// A jsonFinder searches the names of the outermost object.
type jsonFinder struct {
	depth             int
	inString, escaped bool
	last              []byte // the last string, with its quotes
}

func (f *jsonFinder) find(piece []byte) bool {
	for _, c := range piece {
		if f.inString {
			if f.depth == 1 && len(f.last) < maxName {
				f.last = append(f.last, c)
			}
			f.inString = f.escaped || c != '"'
			f.escaped = !f.escaped && c == '\\'
			continue
		}
		switch c {
		case '"':
			f.inString = true
			f.last = append(f.last[:0], c)
		case '{', '[':
			f.depth++
		case '}', ']':
			f.depth--
		case ':':
			var name string
			if f.depth == 1 && json.Unmarshal(f.last, &name) == nil && isOverrideName(name) {
				return true
			}
		}
	}
	return false
}

// A multipartFinder searches the Content-Disposition headers of a multipart form.
// It takes any line that looks like such a header for a header, so it needs no boundary.
type multipartFinder struct {
	header  []byte // the current header, unfolded and without spaces or quotes
	skip    bool   // this line is something else
	newLine bool
}

func (f *multipartFinder) find(piece []byte) bool {
	const prefix = "content-disposition:"
	for _, c := range piece {
		if f.newLine && c != ' ' && c != '\t' {
			f.header = f.header[:0]
			f.skip = false
		}
		f.newLine = c == '\n'
		if f.skip {
			continue
		}
		if c == '\n' && f.namesOverride() {
			return true
		}
		if c <= ' ' || c == '"' || c == '\'' || c == '\\' {
			continue
		}
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		f.skip = len(f.header) < len(prefix) && c != prefix[len(f.header)]
		f.header = append(f.header, c)
		if len(f.header) > 16*maxName {
			return true // no honest header is this long
		}
	}
	return false
}

// namesOverride reports whether the current header names an override, or has a name in an encoding that could hide one.
func (f *multipartFinder) namesOverride() bool {
	for parameter := range bytes.FieldsFuncSeq(f.header, func(r rune) bool { return r == ';' || r == ':' }) {
		name, isName := bytes.CutPrefix(parameter, []byte("name="))
		if isName && isOverrideName(string(name)) || bytes.HasPrefix(parameter, []byte("name*")) {
			return true
		}
	}
	return false
}
