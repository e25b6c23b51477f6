// Package hostname gives a host one spelling, so that the sidecar and the policy agree on which tool is meant.
package hostname

import (
	"net/netip"
	"strconv"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// Canonical gives HOST or HOST:PORT one spelling: lower case, without a final
// dot, and without the ports 443 and 80. It reports false for anything else.
func Canonical(s string) (string, bool) {
	host, port := s, ""
	if i := strings.LastIndexByte(s, ':'); i > strings.LastIndexByte(s, ']') {
		host, port = s[:i], s[i+1:]
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || port[0] == '0' {
			return "", false
		}
	}
	if inner, ok := strings.CutPrefix(host, "["); ok {
		inner, ok = strings.CutSuffix(inner, "]")
		addr, err := netip.ParseAddr(inner)
		if !ok || err != nil || !addr.Is6() || addr.Zone() != "" {
			return "", false
		}
		host = "[" + addr.String() + "]"
	} else if host = strings.TrimSuffix(host, "."); isName(host) {
		host = strings.ToLower(host)
	} else {
		return "", false
	}
	if port == "" || port == "443" || port == "80" {
		return host, true
	}
	return host + ":" + port, true
}

func isName(s string) bool {
	for label := range strings.SplitSeq(s, ".") {
		if !text.IsName(label) || strings.Contains(label, "@") {
			return false
		}
	}
	return len(s) <= 253
}
