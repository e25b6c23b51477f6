package protocol

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

const (
	maxDepth  = 64
	maxValues = 50_000
)

// An argsReader reads arguments that can be understood in only one way.
type argsReader struct {
	// watched are the names that rules mention, by their loose form.
	watched map[string][]string
	values  int
}

func newArgsReader(names []string) *argsReader {
	r := &argsReader{watched: map[string][]string{}}
	for _, name := range names {
		r.watched[loose(name)] = append(r.watched[loose(name)], name)
	}
	return r
}

// loose maps to one form the spellings that frameworks take for one name:
// dry_run, dryRun, dry-run, dry.run, dry_run[] and [dry_run].
func loose(name string) string {
	name = strings.TrimLeft(name, "[] ")
	if i := strings.IndexAny(name, "[]\x00"); i >= 0 {
		name = name[:i]
	}
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune("_-. ", r) {
			return -1
		}
		return r
	}, policy.Fold(name))
}

// An object is a set of arguments whose names differ in more than case.
type object struct {
	values map[string]any
	folded map[string]bool
}

func newObject() object { return object{map[string]any{}, map[string]bool{}} }

func (r *argsReader) put(o object, name string, value any) *problem.Problem {
	folded := policy.Fold(name)
	if o.folded[folded] {
		return bad("the argument %q is given twice, counting letter case and both query and body", text.Clip(name, 64)).
			Try("send each argument once")
	}
	if spellings := r.watched[loose(name)]; len(spellings) > 0 && !slices.Contains(spellings, name) {
		return bad("the argument %q could be taken for %q, which a rule reads", text.Clip(name, 64), spellings[0]).
			Try("spell it %q", spellings[0])
	}
	// Some servers bind options.force as a field of options.
	outer, _, dotted := strings.Cut(name, ".")
	if dotted && len(r.watched[loose(outer)]) > 0 && !slices.Contains(r.watched[loose(name)], name) {
		return bad("the argument %q could be taken for a part of one that a rule reads", text.Clip(name, 64)).
			Try("send it as nested JSON")
	}

	o.values[name] = value
	o.folded[folded] = true
	return nil
}

func (r *argsReader) count() *problem.Problem {
	r.values++
	if r.values > maxValues {
		return problem.New(problem.TooLarge,
			"this request's arguments must be read, and there are over %d", maxValues).
			Try("send fewer")
	}
	return nil
}

// form reads a query or a form. Its values are strings.
func (r *argsReader) form(o object, encoded string) *problem.Problem {
	for pair := range strings.SplitSeq(encoded, "&") {
		if pair == "" {
			continue
		}
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, err1 := url.QueryUnescape(rawName)
		value, err2 := url.QueryUnescape(rawValue)
		valid := err1 == nil && err2 == nil && utf8.ValidString(name) && utf8.ValidString(value)
		if !valid || strings.Contains(pair, ";") {
			return bad("this request's arguments must be read, and the query or form has a semicolon, a bad escape or bytes that are not UTF-8").
				Try("percent-encode each name and value")
		}
		if p := r.count(); p != nil {
			return p
		}
		if p := r.put(o, name, value); p != nil {
			return p
		}
	}
	return nil
}

// json reads a body that is one JSON object.
func (r *argsReader) json(o object, body []byte) *problem.Problem {
	// Duplicates are found by put, which can name them.
	d := jsontext.NewDecoder(bytes.NewBuffer(body), jsontext.AllowDuplicateNames(true))
	if t, err := d.ReadToken(); err != nil || t.Kind() != '{' {
		return invalidJSON()
	}
	if p := r.members(d, o); p != nil {
		return p
	}
	if _, err := d.ReadToken(); !errors.Is(err, io.EOF) {
		return invalidJSON()
	}
	return nil
}

// whole reads a body that is one JSON value of any kind.
func (r *argsReader) whole(body []byte) (any, *problem.Problem) {
	d := jsontext.NewDecoder(bytes.NewBuffer(body), jsontext.AllowDuplicateNames(true))
	value, p := r.value(d)
	if _, err := d.ReadToken(); p == nil && !errors.Is(err, io.EOF) {
		return nil, invalidJSON()
	}
	return value, p
}

func invalidJSON() *problem.Problem {
	return bad("this request's arguments must be read, and the body is not one valid JSON object").
		Try("send one JSON object, in UTF-8, with nothing after it")
}

func (r *argsReader) members(d *jsontext.Decoder, o object) *problem.Problem {
	for {
		t, err := d.ReadToken()
		if err != nil {
			return invalidJSON()
		}
		if t.Kind() == '}' {
			return nil
		}
		name := t.String()
		value, p := r.value(d)
		if p == nil {
			p = r.put(o, name, value)
		}
		if p != nil {
			return p
		}
	}
}

func (r *argsReader) value(d *jsontext.Decoder) (any, *problem.Problem) {
	t, err := d.ReadToken()
	if err != nil {
		return nil, invalidJSON()
	}
	if d.StackDepth() > maxDepth {
		return nil, bad("the body is nested over %d levels deep", maxDepth).Try("flatten it")
	}
	if p := r.count(); p != nil {
		return nil, p
	}
	switch t.Kind() {
	case '{':
		o := newObject()
		return o.values, r.members(d, o)
	case '[':
		array := []any{}
		for d.PeekKind() != ']' {
			v, p := r.value(d)
			if p != nil {
				return nil, p
			}
			array = append(array, v)
		}
		_, _ = d.ReadToken() // the bracket that was peeked at
		return array, nil
	case '"':
		return t.String(), nil
	case '0':
		return number(t.String())
	case 't', 'f':
		return t.Bool(), nil
	}
	return nil, nil
}

func number(s string) (any, *problem.Problem) {
	if !policy.IsNumber(s) {
		return nil, bad("a number in the body is too large or too long to compare").Try("send it as a string")
	}
	return json.Number(s), nil
}
