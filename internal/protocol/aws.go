package protocol

import (
	"net/url"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/aws"
)

// readAWS reads a request to an AWS tool. Such a request has no arguments.
func (h *HTTP) readAWS(req *Request) *problem.Problem {
	call, refusal := req.Tool.AWS.Read(&aws.Request{
		Method:   h.method,
		Host:     h.host,
		RawPath:  h.rawPath,
		RawQuery: h.rawQuery,
		Header:   h.header,
		Body: func() ([]byte, *problem.Problem) {
			h.mu.Lock()
			defer h.mu.Unlock()
			return h.Body.buffer()
		},
	})
	if call != nil && len(call.Parts) > 0 {
		req.Action, req.Resource = call.Parts[0].Action, call.Parts[0].Resource
	}
	if refusal != nil {
		return refusal
	}

	for _, part := range call.Parts {
		h.Body.search(part.Resource) // decoding may have brought a secret to light
	}
	req.Also = call.Parts[1:]
	req.Args = func([]string) (map[string]any, *problem.Problem) { return map[string]any{}, nil }
	h.call.Store(call)
	return nil
}

// AWS returns the call that a request to an AWS tool was read as.
func (h *HTTP) AWS() *aws.Call { return h.call.Load() }

// awsTarget spells the call as a signature does. An upstream gets the bucket in the path.
func awsTarget(tool *policy.Tool, host string, call *aws.Call) *url.URL {
	target := *tool.Target(host)
	path := "/" + call.Key
	if call.Bucket != "" && (!tool.Wildcard() || tool.Upstream != nil) {
		path = "/" + call.Bucket
		if call.Key != "" {
			path += "/" + call.Key
		}
	}
	target.Path += path
	target.RawPath = aws.Escape(target.Path)
	target.RawQuery = call.RawQuery()
	return &target
}
