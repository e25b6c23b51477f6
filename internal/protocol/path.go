package protocol

import (
	"encoding/hex"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
)

// MaxPath is the size limit of a path, in bytes as it is sent.
const MaxPath = 4096

// readPath returns the resource that a raw path names: the path, decoded.
func readPath(raw string) (string, *problem.Problem) {
	ambiguous := func(what string) (string, *problem.Problem) {
		return "", bad("the path has %s, which servers read in different ways", what).Try("send the path in its plain form")
	}
	if len(raw) > MaxPath {
		return "", problem.New(problem.TooLarge, "the path is over the limit of %d bytes", MaxPath).Try("send a shorter path")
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
	case strings.Count(path, "/") != strings.Count(raw, "/"):
		return ambiguous("an encoded slash")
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
// leaves all others as the agent wrote them.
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

// actionOf returns the action of the first route that matches, or else the
// method's. It refuses a path that a lenient server would take for a route that
// has another action.
func actionOf(tool *policy.Tool, method, path string) (string, *problem.Problem) {
	action := "write"
	switch method {
	case "GET", "HEAD", "OPTIONS":
		action = "read"
	case "DELETE":
		action = "delete"
	}
	var near []*policy.Route
	for i := range tool.Routes {
		route := &tool.Routes[i]
		// Servers answer HEAD with the handler for GET.
		if route.Method != "*" && route.Method != method && (route.Method != "GET" || method != "HEAD") {
			continue
		}
		if route.Path.Match(path) {
			if action = route.Action; route.Path.Literal() {
				return action, nil
			}
			break
		}
		if nearly(route, path) {
			near = append(near, route)
		}
	}
	for _, route := range near {
		if route.Action != action {
			return action, bad("the path is nearly, but not exactly, the route %s %s", route.Method, route.Path).
				Try("write the path as the route does, or have an owner declare this spelling as a route too")
		}
	}
	return action, nil
}

// nearly reports whether path is the route's but for letter case, a final slash
// or dot, a format such as .json, or whatever follows an encoded ? or #.
func nearly(route *policy.Route, path string) bool {
	if i := strings.IndexAny(path, "?#"); i >= 0 {
		path = path[:i]
	}
	path = strings.TrimRight(policy.Fold(path), "/.")
	bare := path
	if i := strings.LastIndexByte(path, '.'); i > strings.LastIndexByte(path, '/') {
		bare = path[:i]
	}
	return route.Folded.Match(path) || route.Folded.Match(path+"/") || route.Folded.Match(bare)
}
