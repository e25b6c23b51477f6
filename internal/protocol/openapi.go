package protocol

import (
	"bytes"
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/wire/schema"
)

// validateOperation holds a request to its tool's OpenAPI document.
func (h *HTTP) validateOperation(req *Request) *problem.Problem {
	refuse := func(format string, a ...any) *problem.Problem {
		a = append([]any{req.Tool.Name}, a...)
		return bad("the request does not fit the OpenAPI document of %s: "+format, a...).By("schema").
			Try("correct it, or have an owner sign a newer document")
	}
	matches := func(o *schema.Operation) bool { return o.Matches(h.method, req.Resource) }
	i := slices.IndexFunc(req.Tool.Operations, matches)
	if i < 0 {
		return refuse("no operation has this method and path")
	}
	operation := req.Tool.Operations[i]

	r := &http.Request{
		Method: h.method,
		URL:    &url.URL{Path: req.Resource, RawQuery: h.rawQuery},
		Header: h.header.Clone(),
		Body:   http.NoBody,
	}
	mediaType, _, _ := mime.ParseMediaType(h.contentType) // or else the body has no type
	r.Header.Set("Content-Type", mediaType)
	if h.Body.length != 0 && !operation.Takes(mediaType) {
		return refuse("it takes no body of the type %q", text.Clip(mediaType, 64))
	}

	// A body of another type, such as an upload, is streamed.
	readable := isJSON(mediaType) || mediaType == formType
	if readable {
		body, p := h.declaredBody(mediaType, operation.Names)
		if p != nil {
			return p
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		r.ContentLength = int64(len(body))
	}
	if err := operation.Check(r, readable || h.Body.length == 0, req.Tool.Credential.Query); err != nil {
		return refuse("%v", err)
	}
	return nil
}

// declaredBody returns the body, if the validator and the tool cannot read it differently.
func (h *HTTP) declaredBody(mediaType string, declared []string) ([]byte, *problem.Problem) {
	content, p := h.Content()
	r := newArgsReader(nil)
	top := newObject()
	trimmed := bytes.TrimSpace(content.Body)
	switch {
	case p != nil || len(trimmed) == 0:
	case !h.isPlain():
		p = bad("the body must be validated, and its charset or encoding hides it").
			Try("send it uncompressed, in UTF-8")
	case mediaType == formType:
		p = r.form(top, string(content.Body))
	case trimmed[0] == '{':
		p = r.json(top, trimmed)
	default:
		_, p = r.whole(trimmed)
	}
	if p != nil {
		return nil, p
	}
	return content.Body, checkSpelling(top.values, declared)
}

// checkSpelling refuses a name that no schema has checked, but that a server may take for a declared name.
func checkSpelling(values map[string]any, declared []string) *problem.Problem {
	byLoose := newArgsReader(declared).watched
	for name := range values {
		if spellings := byLoose[loose(name)]; len(spellings) > 0 && !slices.Contains(spellings, name) {
			return bad("the argument %q could be taken for %q", text.Clip(name, 64), text.Clip(spellings[0], 64)).
				Try("spell it as the schema does")
		}
	}
	return nil
}

const formType = "application/x-www-form-urlencoded"

func isJSON(mediaType string) bool {
	return mediaType == "application/json" ||
		strings.HasPrefix(mediaType, "application/") && strings.HasSuffix(mediaType, "+json")
}

// isPlain reports whether the body is uncompressed UTF-8.
func (h *HTTP) isPlain() bool {
	_, parameters, err := mime.ParseMediaType(h.contentType)
	charset := strings.ToLower(parameters["charset"])
	return h.encoding == "" && err == nil && (charset == "" || charset == "utf-8")
}
