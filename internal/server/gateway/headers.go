package gateway

import (
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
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

// isProvenance reports whether a header would tell the tool where the request came
// from or was meant for. Only the gateway may say that.
func isProvenance(name string) bool {
	switch name {
	case "Forwarded", "X-Real-Ip", "X-Host", "X-Original-Host", "X-Http-Host-Override":
		return true
	}
	return strings.HasPrefix(name, "X-Forwarded-") || strings.HasPrefix(name, api.CallerPrefix)
}

// hyphenate returns a header's name as CGI and its heirs may read the name: they turn
// other signs than hyphens into underscores too.
func hyphenate(name string) string {
	const others = "_.~!#$%&'*+^`|"
	if !strings.ContainsAny(name, others) {
		return name
	}
	return http.CanonicalHeaderKey(strings.Map(func(r rune) rune {
		if strings.ContainsRune(others, r) {
			return '-'
		}
		return r
	}, name))
}

// requestHeader returns the header to send to the tool, before the tool's credential is added.
func requestHeader(tool *policy.Tool, in http.Header) http.Header {
	out := make(http.Header, len(in)+2)
	for name, values := range in {
		plain := hyphenate(name)
		// Each case but the default drops the header.
		switch {
		case hopByHop(plain, in), isProvenance(plain), name == "Expect":
		case plain != name && strings.HasPrefix(plain, "Content-"):
		case protocol.IsLogin(plain) && tool.Credential.Form != policy.Own && (name != "Cookie" || !tool.Cookies):
		case strings.EqualFold(plain, hyphenate(tool.Credential.Header)):
		default:
			out[name] = values
		}
	}

	if httpguts.HeaderValuesContainsToken(in["Te"], "trailers") {
		out["Te"] = []string{"trailers"}
	}
	if out["User-Agent"] == nil {
		out["User-Agent"] = []string{""} // or net/http would add its own
	}
	if tool.Scrubbed() {
		// A reply must be readable to be scrubbed, and a range of gzip is not.
		encoding := "identity"
		if strings.Contains(in.Get("Accept-Encoding"), "gzip") && in["Range"] == nil {
			encoding = "gzip"
		}
		out["Accept-Encoding"] = []string{encoding}
		delete(out, "Grpc-Accept-Encoding")
		if len(in["Range"]) > 1 || strings.Contains(in.Get("Range"), ",") {
			delete(out, "Range") // several ranges would bring a secret back in pieces
		}
	}
	return out
}

// copyReplyHeader copies a reply's header or trailer for the agent, putting
// prefix before each name.
func (x *exchange) copyReplyHeader(out, in http.Header, prefix string, scrubber *vault.Scrubber) {
	tool := x.permit.Tool
	for name, values := range in {
		// Alt-Svc would send the agent round the proxy. A cookie given for our
		// credential is as good as the credential.
		withheldCookie := scrubber != nil && !tool.Cookies && (name == "Set-Cookie" || name == "Set-Cookie2")
		if hopByHop(name, in) || name == "Alt-Svc" || scrubber.InName(name) || withheldCookie {
			continue
		}
		for i, v := range values {
			if name == "Location" && tool.Upstream != nil {
				// The agent knows the tool by another name than the tool knows itself.
				if rest, ok := strings.CutPrefix(v, tool.Upstream.String()+"/"); ok {
					v = "https://" + x.in.Host() + "/" + rest
				}
			}
			values[i] = scrubber.String(v)
		}
		out[prefix+name] = values
	}
}
