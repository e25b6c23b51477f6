package gateway

import (
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// hopByHop reports whether a header is about one connection and not the message.
func hopByHop(name string, h http.Header) bool {
	switch name {
	case "Connection", "Proxy-Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authorization",
		"Te", "Trailer", "Transfer-Encoding", "Upgrade", "Http2-Settings":
		return true
	}
	return httpguts.HeaderValuesContainsToken(h["Connection"], name)
}

// speaksForAgent reports whether a header would tell the tool who is calling, or
// from where. Only the gateway may say that.
func speaksForAgent(name string) bool {
	switch name {
	case "Authorization", "Cookie", "X-Api-Key", "Api-Key", "Apikey", "X-Auth-Token", "X-Access-Token", "Private-Token", "Job-Token",
		"X-Goog-Api-Key", "X-Amz-Security-Token", "Forwarded", "X-Real-Ip", "X-Host", "X-Original-Host", "X-Http-Host-Override":
		return true
	}
	return strings.HasPrefix(name, "X-Forwarded-") || strings.HasPrefix(name, "Behalf-")
}

// requestHeader returns the header to send to the tool.
func (u *upstream) requestHeader(in http.Header) http.Header {
	out := make(http.Header, len(in)+2)
	for name, values := range in {
		// CGI and its heirs cannot tell an underscore from a hyphen.
		plain := name
		if strings.Contains(name, "_") {
			plain = http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-"))
		}
		if !hopByHop(plain, in) && !speaksForAgent(plain) && !strings.EqualFold(plain, u.header) && name != "Expect" &&
			(plain == name || !strings.HasPrefix(plain, "Content-")) {
			out[name] = values
		}
	}
	if httpguts.HeaderValuesContainsToken(in["Te"], "trailers") {
		out["Te"] = []string{"trailers"}
	}
	if out["User-Agent"] == nil {
		out["User-Agent"] = []string{""} // or net/http would add its own
	}
	if u.scrubber != nil {
		out.Set(u.header, u.value)
		// A reply must be readable to be scrubbed, and a range of gzip is not.
		encoding := "identity"
		if strings.Contains(in.Get("Accept-Encoding"), "gzip") && in["Range"] == nil {
			encoding = "gzip"
		}
		out["Accept-Encoding"] = []string{encoding}
	}
	return out
}

// copyReplyHeader copies a reply's header or trailer for the agent, putting
// prefix before each name.
func (u *upstream) copyReplyHeader(out, in http.Header, prefix string) {
	for name, values := range in {
		// Alt-Svc would send the agent round the proxy. A cookie given for our
		// credential is as good as the credential.
		if hopByHop(name, in) || name == "Alt-Svc" || u.scrubber.InName(name) ||
			u.scrubber != nil && (name == "Set-Cookie" || name == "Set-Cookie2") {
			continue
		}
		for i, v := range values {
			values[i] = u.scrubber.String(v)
		}
		out[prefix+name] = values
	}
}
