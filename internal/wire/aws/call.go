package aws

import (
	"bytes"
	"mime"
	"net/http"
	"net/url"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// A Request is what an agent has sent.
type Request struct {
	Method, Host      string
	RawPath, RawQuery string
	Header            http.Header
	// Body returns the whole body. It is not called for an upload.
	Body func() ([]byte, *problem.Problem)
}

// A Call is a request that has been understood. It is forwarded from these fields and not
// from the agent's spelling, so that what was judged is what is sent.
type Call struct {
	// Parts has all that the call does, with the call's own action first.
	Parts []scope.Part

	Bucket, Key string
	Query       url.Values
	CopySource  string
	// Payload is what a signature says of the body.
	Payload string
}

func unclassified(format string, a ...any) *problem.Problem {
	return problem.New(problem.BadRequest, "what this request would do at AWS cannot be told: "+format, a...).
		Try("use a current SDK or the AWS CLI, and one of the operations that docs/aws.md lists")
}

func revealing(action string) *problem.Problem {
	return problem.New(problem.Constraint, "%s would hand the agent a real credential", action).By("no-secrets").
		Try("no grant allows it: call the service itself, and the gateway signs the request")
}

// Read classifies a request to e.
func (e *Endpoint) Read(r *Request) (*Call, *problem.Problem) {
	query, err := url.ParseQuery(r.RawQuery)
	if err != nil {
		return nil, unclassified("its query is malformed")
	}
	for name, values := range query {
		if isSignature(name) {
			delete(query, name)
		} else if len(values) > 1 {
			return nil, unclassified("its query has %q twice", text.Clip(name, 64))
		}
	}

	for name, values := range r.Header {
		if strings.HasPrefix(name, "X-Amz") && len(values) > 1 {
			return nil, unclassified("it has the header %s twice", text.Clip(name, 64))
		}
	}
	// A header that Connection names is dropped on the way, after it was judged.
	if strings.Contains(strings.ToLower(strings.Join(r.Header["Connection"], ",")), "x-amz") {
		return nil, unclassified("its Connection header names one of AWS's")
	}

	if e.Name == S3 {
		return e.readS3(r, query)
	}
	return e.readAction(r, query)
}

// isSignature reports whether a parameter belongs to a URL that was presigned, with the stand-in keys.
func isSignature(name string) bool {
	switch strings.TrimPrefix(strings.ToLower(name), "x-amz-") {
	case "algorithm", "credential", "date", "expires", "signedheaders", "signature",
		"security-token", "content-sha256", "awsaccesskeyid":
		return true
	}
	return false
}

func (e *Endpoint) readAction(r *Request, query url.Values) (*Call, *problem.Problem) {
	body, refusal := r.Body()
	switch {
	case refusal != nil:
		return nil, refusal
	case r.RawPath != "/" || r.Header["Content-Encoding"] != nil || r.Header["Smithy-Protocol"] != nil:
		return nil, unclassified("it is in neither the JSON nor the query protocol, or is compressed")
	}

	var operation string
	if r.Header["X-Amz-Target"] != nil {
		operation, refusal = e.jsonOperation(r, query, body)
	} else {
		operation, refusal = e.queryOperation(r, query, body)
	}

	action := e.Name + ":" + operation
	switch {
	case refusal != nil:
		return nil, refusal
	case !isOperation(operation):
		return nil, unclassified("it names no action")
	case e.reveals(operation):
		refusal = revealing(action)
	}
	return &Call{Parts: []scope.Part{{Action: action}}, Query: query, Payload: codec.Hash(body)}, refusal
}

const (
	capitals = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	plain    = "abcdefghijklmnopqrstuvwxyz0123456789"
)

func isOperation(s string) bool {
	return len(s) <= 100 && strings.IndexAny(s, capitals) == 0 && strings.Trim(s, capitals+plain) == ""
}

func mediaType(h http.Header) string {
	media, parameters, _ := mime.ParseMediaType(h.Get("Content-Type"))
	if charset := parameters["charset"]; charset != "" && !strings.EqualFold(charset, "utf-8") {
		return ""
	}
	return media
}

func (e *Endpoint) jsonOperation(r *Request, query url.Values, body []byte) (string, *problem.Problem) {
	target := r.Header.Get("X-Amz-Target")
	operation, hasPrefix := strings.CutPrefix(target, e.Target+".")
	targetsService := hasPrefix && e.Target != ""
	// A service that speaks both protocols must find no second action, so there may be no query.
	onlyJSON := r.Method == http.MethodPost && len(query) == 0 &&
		strings.HasPrefix(mediaType(r.Header), "application/x-amz-json-1.")
	hasBody := len(bytes.TrimSpace(body)) > 0
	var input map[string]jsontext.Value
	if !targetsService || !onlyJSON || hasBody && codec.UnmarshalLoose(body, &input) != nil {
		return "", unclassified("it is not a call of %s in the JSON protocol", e.Name)
	}

	for name, value := range input {
		if e.Name == "ssm" && strings.EqualFold(name, "WithDecryption") && string(value) != "false" {
			return "", revealing("ssm with WithDecryption")
		}
	}
	return operation, nil
}

func (e *Endpoint) queryOperation(r *Request, query url.Values, body []byte) (operation string, _ *problem.Problem) {
	const form = "application/x-www-form-urlencoded"
	var err error
	switch {
	case e.Query && r.Method == http.MethodGet && len(body) == 0:
	case e.Query && r.Method == http.MethodPost && len(query) == 0 && mediaType(r.Header) == form:
		query, err = url.ParseQuery(string(body))
	default:
		return "", unclassified("it is not a call of %s in the query protocol", e.Name)
	}

	for name, values := range query {
		lower := strings.ToLower(strings.TrimSpace(name))
		mayNameAction := lower == "action" || lower == "operation"
		isTheAction := name == "Action" && len(values) <= 1
		if err != nil || mayNameAction && !isTheAction {
			return "", unclassified("its form is malformed, or names more than one action")
		}
	}
	return query.Get("Action"), nil
}

// Escape encodes a path as a signature has it.
func Escape(path string) string {
	return strings.NewReplacer("+", "%20", "%2F", "/").Replace(url.QueryEscape(path))
}

// RawQuery returns the query to send.
func (c *Call) RawQuery() string { return strings.ReplaceAll(c.Query.Encode(), "+", "%20") }
