package protocol

import (
	"cmp"
	"encoding/hex"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
)

// MaxPath is the size limit of a path, in bytes as it is sent.
const MaxPath = 4096

// encodedSlash is how a resource spells a slash that is part of a segment. No
// path decodes to this spelling by another way, because double encoding is refused.
const encodedSlash = "%2F"

// readPath returns the resource that a raw path names: the path, decoded but for
// its encoded slashes.
func readPath(raw string) (string, *problem.Problem) {
	ambiguous := func(what string) (string, *problem.Problem) {
		return "", bad("the path has %s, which servers read in different ways", what).
			Try("send the path in its plain form")
	}
	if len(raw) > MaxPath {
		return "", problem.New(problem.TooLarge, "the path is over the limit of %d bytes", MaxPath).
			Try("send a shorter path")
	}

	path, err := url.PathUnescape(raw)
	switch {
	case err != nil || !strings.HasPrefix(raw, "/") || strings.Contains(raw, "#"):
		return "", bad("the request's target is not a valid path").Try("start it with /, and write %% as %%25")
	case !utf8.ValidString(path) || strings.ContainsFunc(path, unicode.IsControl):
		return ambiguous("a control character or bytes that are not UTF-8")
	case strings.ContainsAny(path, `\;`):
		return ambiguous("a backslash or a semicolon")
	case strings.Contains(path, "//"):
		return ambiguous("an empty segment")
	case hasEscape(path):
		return ambiguous("a character that is percent-encoded twice")
	}
	for segment := range strings.SplitSeq(path, "/") {
		if segment != "" && strings.Trim(segment, ". ") == "" && strings.Count(segment, ".") <= 2 {
			return ambiguous("a segment of dots")
		}
		if strings.TrimSpace(segment) != segment {
			return ambiguous("a segment that starts or ends with a space")
		}
	}

	if strings.Count(path, "/") != strings.Count(raw, "/") {
		keepSlashes := strings.NewReplacer("%2f", "%252F", "%2F", "%252F")
		path, _ = url.PathUnescape(keepSlashes.Replace(raw)) // raw was decoded above
	}
	return path, nil
}

// hasEscape reports whether s would change if it were percent-decoded again.
func hasEscape(s string) bool {
	for _, after := range strings.Split(s, "%")[1:] {
		digits := strings.TrimPrefix(after, "u") // IIS decodes %uXXXX
		if _, err := hex.DecodeString(digits[:min(len(digits), 2)]); err == nil && len(digits) >= 2 {
			return true
		}
	}
	return false
}

// escapePath encodes the bytes of a raw path that may not be sent bare, and
// leaves all other bytes as the agent wrote them.
func escapePath(raw string) string {
	bare := func(c byte) bool { return c > ' ' && c < 0x7f && !strings.ContainsRune("\"<>\\^`{|}", rune(c)) }
	var b strings.Builder
	for _, c := range []byte(raw) {
		if bare(c) {
			b.WriteByte(c)
		} else {
			b.WriteString("%" + strings.ToUpper(hex.EncodeToString([]byte{c})))
		}
	}
	return b.String()
}

// routeOf returns the first route that matches, if any, and the action: the
// route's or else the method's. It refuses a path that a lenient server would take
// for a route that has another action.
func routeOf(tool *policy.Tool, method, path string) (match *policy.Route, action string, refusal *problem.Problem) {
	match, action, refusal = firstRoute(tool, method, path)
	// A server that decodes before it splits takes the rest for a query.
	if i := strings.IndexAny(path, "?#"); i >= 0 && refusal == nil {
		route, otherAction, unclear := firstRoute(tool, method, path[:i])
		if otherAction != action || dropsLabels(tool, match, route, action) || unclear != nil {
			refusal = bad("the path is nearly another route's, up to its encoded %c", path[i]).
				Try("leave that character out")
		}
	}
	return match, action, refusal
}

// methodAction returns the action of a request whose route, if it has any, names no action.
func methodAction(method string) string {
	switch method {
	case "GET", "HEAD", "OPTIONS":
		return "read"
	case "DELETE":
		return "delete"
	}
	return "write"
}

func firstRoute(tool *policy.Tool, method, path string) (match *policy.Route, action string, refusal *problem.Problem) {
	plain := methodAction(method)
	action = plain
	var near []*policy.Route
	for i := 0; match == nil && i < len(tool.Routes); i++ {
		switch route := &tool.Routes[i]; {
		// Servers answer HEAD with the handler for GET.
		case route.Method != "*" && route.Method != method && (route.Method != "GET" || method != "HEAD"):
		case route.Path.Match(path):
			match = route
			action = cmp.Or(route.Action, plain)
		case nearly(route, path),
			strings.Contains(path, encodedSlash) && nearly(route, strings.ReplaceAll(path, encodedSlash, "/")):
			near = append(near, route)
		}
	}

	for _, route := range near {
		differs := cmp.Or(route.Action, plain) != action || dropsLabels(tool, match, route, action)
		if differs && (match == nil || !match.Path.Literal()) {
			return nil, action, bad("the path is nearly, but not exactly, the route %s %s", route.Method, route.Path).
				Try("write the path as the route does, or have an owner declare this spelling as a route too")
		}
	}
	return match, action, nil
}

// dropsLabels reports whether a request lacks a label that the other route would give it.
// match is the request's own route, or nil.
func dropsLabels(tool *policy.Tool, match, other *policy.Route, action string) bool {
	if match != nil {
		tool = match.Tool
	}
	return other != nil && other.Tool.LabelsOf(action)&^tool.LabelsOf(action) != 0
}

// nearly reports whether path is the route's path but for letter case, a final slash
// or dot, or a format such as .json.
func nearly(route *policy.Route, path string) bool {
	path = strings.TrimRight(policy.Fold(path), "/.")
	bare := path
	if i := strings.LastIndexByte(path, '.'); i > strings.LastIndexByte(path, '/') {
		bare = path[:i]
	}
	return route.Folded.Match(path) || route.Folded.Match(path+"/") || route.Folded.Match(bare)
}
