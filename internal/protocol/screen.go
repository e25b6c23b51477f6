package protocol

import (
	"bytes"
	"encoding/base64"
	"io"
	"mime"
	"net/url"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file looks at what a request or a reply says, whichever tool it is for.

// leak returns the refusal of a request that holds what was found, or nil.
func leak(f vault.Finding, keysAllowed bool) *problem.Problem {
	switch {
	case f.Secret:
		return problem.New(problem.Constraint, "the request carries one of the stored secrets").By("no-secrets").
			Try("leave it out, since the gateway adds credentials; and tell your person, because an agent should not have it")
	case f.PrivateKey && !keysAllowed:
		return problem.New(problem.Constraint, "the request carries a private key").By("no-secrets").
			Try("leave it out; if this tool is meant to take keys, an owner can set private_keys: true on it or on a route")
	}
	return nil
}

// IsLogin reports whether clients send a credential in the header with this name.
func IsLogin(name string) bool {
	switch name {
	case "Authorization", "Cookie", "X-Api-Key", "Api-Key", "Apikey", "X-Auth-Token", "X-Access-Token",
		"Private-Token", "Job-Token", "X-Goog-Api-Key", "X-Amz-Security-Token":
		return true
	}
	return false
}

// screenHead searches the target and the headers for secrets. A login header is left out: the
// gateway drops it, or else it holds the agent's own login.
func (h *HTTP) screenHead(host, uri string) {
	b := h.Body
	b.detector.Find([]byte(host+uri), &b.found)
	for name, values := range h.header {
		for _, value := range values {
			if !IsLogin(name) {
				b.detector.Find([]byte(value), &b.found)
			}
		}
	}
	b.publish()
}

// Presents implements [Reader]. A body does not count, because an agent that prints its
// environment sends the token to its model.
func (h *HTTP) Presents(token string) bool {
	for name, values := range h.header {
		for _, value := range values {
			if name == "Authorization" && len(value) > 6 && strings.EqualFold(value[:6], "basic ") {
				pair, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(value[6:]))
				value += string(pair)
			}
			if strings.Contains(value, token) {
				return true
			}
		}
	}
	return strings.Contains(h.rawQuery, token)
}

// withhold keeps out of a request's entry any field that has a secret in it.
func (h *HTTP) withhold(req *Request) {
	req.Also = nil
	for _, field := range []*string{&req.Host, &req.Action, &req.Resource, &req.Method} {
		var found vault.Finding
		h.Body.detector.Find([]byte(*field), &found)
		clipped := strings.Contains(*field, "…")
		if found != (vault.Finding{}) || clipped {
			*field = "(withheld)"
		}
	}
}

// Text returns what some content says, for a checker: a query or a form decoded, and
// JSON as its names and values, one on each line, so that no escape hides a word.
func Text(c api.Content) (string, *problem.Problem) {
	mediaType, parameters, _ := mime.ParseMediaType(c.Type) // or else the content is taken for text
	charset := strings.ToLower(parameters["charset"])
	wide := strings.HasPrefix(charset, "utf-") && charset != "utf-8"
	if c.Encoding != "" || wide {
		return "", bad("a checker must read this, and it is compressed or in a wide charset").
			Try("send it uncompressed, in UTF-8")
	}

	body, isJSON := flatten(c.Body)
	if !isJSON {
		body = string(c.Body)
	}
	if mediaType == formType && isJSON { // the body could be read either way
		body += unescape(string(c.Body))
	} else if mediaType == formType {
		body = unescape(body)
	}
	return strings.ToValidUTF8(strings.TrimSpace(unescape(c.Query)+"\n"+body), "\ufffd"), nil
}

func unescape(form string) string {
	pairs := strings.Split(form, "&")
	for i, pair := range pairs {
		if plain, err := url.QueryUnescape(pair); err == nil {
			pairs[i] = plain
		}
	}
	return strings.Join(pairs, "\n")
}

// flatten returns the names and values of some JSON, one on each line, and whether all of body was JSON.
func flatten(body []byte) (string, bool) {
	var lines strings.Builder
	d := jsontext.NewDecoder(bytes.NewBuffer(body), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	for {
		t, err := d.ReadToken()
		if err != nil {
			return lines.String(), err == io.EOF
		}
		if !strings.ContainsRune("{}[]", rune(t.Kind())) {
			lines.WriteString(t.String() + "\n")
		}
	}
}
