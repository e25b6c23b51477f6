package policy

import (
	"encoding/json"
	"net"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Policies and requests must spell hosts, methods and names the same way.

// IsLoopback reports whether a host name or address, without a port, is this machine.
func IsLoopback(host string) bool { return host == "localhost" || net.ParseIP(host).IsLoopback() }

// Fold maps to one letter all the letters that some server takes for the same when it
// ignores case, among them the Kelvin sign, the long s and the dotless i.
func Fold(s string) string {
	return strings.Map(func(r rune) rune {
		if folded := unicode.ToLower(unicode.ToUpper(r)); utf8.RuneLen(folded) <= utf8.RuneLen(r) {
			return folded
		}
		return unicode.ToUpper(r)
	}, s)
}

// IsMethod reports whether s is an HTTP method in capitals.
func IsMethod(s string) bool {
	notAllowed := func(r rune) bool { return (r < 'A' || r > 'Z') && r != '-' }
	return s != "" && len(s) <= 32 && !strings.ContainsFunc(s, notAllowed)
}

// IsNumber reports whether s is a number as JSON writes it, and small enough in
// digits and exponent for rules, which compute with big numbers, to compare quickly.
func IsNumber(s string) bool {
	const limit = 308
	if s == "" || len(s) > limit || strings.Trim(s, "0123456789+-.eE") != "" || !json.Valid([]byte(s)) {
		return false
	}
	_, written, _ := strings.Cut(strings.ToLower(s), "e")
	exponent, _ := strconv.Atoi(written) // none is 0, and one too large is the largest int
	return -limit <= exponent && exponent <= limit
}
