package scope

import (
	"errors"
	"strings"
)

// A Pattern matches resources or actions. In it, * stands for any text within a
// path segment and ** for any text at all. Matching takes time proportional to
// the two lengths multiplied, whatever they hold.
type Pattern struct {
	source string
	prefix string  // the text before the first wildcard
	rest   []token // from there on
}

// A token is a byte, or one of the two wildcards.
type token int16

const (
	star token = 256 + iota
	doubleStar
)

const maxPattern = 512

// ParsePattern reads a resource pattern.
func ParsePattern(s string) (Pattern, error) {
	switch {
	case len(s) > maxPattern:
		return Pattern{}, errors.New("a pattern may have at most 512 bytes")
	case strings.Contains(s, "***"):
		return Pattern{}, errors.New("*** means nothing: * stays within a path segment and ** crosses them")
	}
	return compile(strings.ReplaceAll(s, "%2f", "%2F")), nil // as a resource spells it
}

func compile(s string) Pattern {
	prefix, _, _ := strings.Cut(s, "*")
	return Pattern{s, prefix, tokenize(s[len(prefix):])}
}

func tokenize(s string) (tokens []token) {
	for i := 0; i < len(s); i++ {
		switch {
		case strings.HasPrefix(s[i:], "**"):
			tokens = append(tokens, doubleStar)
			i++
		case s[i] == '*':
			tokens = append(tokens, star)
		default:
			tokens = append(tokens, token(s[i]))
		}
	}
	return tokens
}

func (p Pattern) String() string { return p.source }

// Literal reports whether p has no wildcard.
func (p Pattern) Literal() bool { return len(p.rest) == 0 }

// Match reports whether p matches all of s.
func (p Pattern) Match(s string) bool {
	s, ok := strings.CutPrefix(s, p.prefix)
	switch {
	case !ok:
		return false
	case len(p.rest) == 0:
		return s == ""
	case len(p.rest) == 1 && p.rest[0] == doubleStar:
		return true
	}
	return p.consume(len(s), func(i int) token { return token(s[i]) })
}

// Covers reports whether p plainly matches all that q does. It never errs
// towards yes, but may miss a cover that takes reasoning by cases to see.
func (p Pattern) Covers(q Pattern) bool {
	if !strings.HasPrefix(q.prefix, p.prefix) {
		return false
	}
	rest := tokenize(q.source[len(p.prefix):])
	return p.consume(len(rest), func(i int) token { return rest[i] })
}

// consume runs p.rest over n tokens. reached[j] says whether the first j tokens
// of the pattern can match the input so far.
func (p Pattern) consume(n int, input func(int) token) bool {
	reached := make([]bool, len(p.rest)+1)
	reached[0] = true
	for j, t := range p.rest {
		reached[j+1] = reached[j] && t >= star
	}
	for i := range n {
		c := input(i)
		diagonal := reached[0]
		reached[0] = false
		for j, t := range p.rest {
			above := reached[j+1]
			if t < star {
				reached[j+1] = diagonal && t == c
			} else {
				reached[j+1] = reached[j] || above && (t == doubleStar || c != '/' && c != doubleStar)
			}
			diagonal = above
		}
	}
	return reached[len(p.rest)]
}

// overlaps reports whether some text matches both p and q, taking every wildcard
// to cross segments.
func (p Pattern) overlaps(q Pattern) bool {
	switch {
	case p.Literal():
		return q.Match(p.source)
	case q.Literal():
		return p.Match(q.source)
	}
	// With a wildcard in each, the middles can always be made to fit.
	suffix := func(s string) string { return s[strings.LastIndexByte(s, '*')+1:] }
	ps, qs := suffix(p.source), suffix(q.source)
	return (strings.HasPrefix(p.prefix, q.prefix) || strings.HasPrefix(q.prefix, p.prefix)) &&
		(strings.HasSuffix(ps, qs) || strings.HasSuffix(qs, ps))
}
