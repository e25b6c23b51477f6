package capture

import (
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// IsLocal reports whether a name or an address means "this machine" wherever it is used.
func IsLocal(host string) bool {
	if address, err := netip.ParseAddr(host); err == nil {
		return address.Unmap().IsLoopback() || address.IsUnspecified()
	}
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	return host == "localhost" || strings.HasSuffix(host, ".localhost")
}

// maxAliases keeps a hosts file that blocks advertisers out of NO_PROXY.
const maxAliases = 32

// Aliases returns the further names that a machine has for itself: its own name, and the names that its hosts
// file puts on loopback. A name that is one of the tools' hosts is no alias.
func Aliases(hostname string, hostsFile []byte, tools []string) (aliases []string) {
	names := []string{hostname}
	for line := range strings.Lines(string(hostsFile)) {
		line, _, _ = strings.Cut(line, "#")
		if fields := strings.Fields(line); len(fields) > 1 && len(names) < 4*maxAliases {
			if address, err := netip.ParseAddr(fields[0]); err == nil && address.IsLoopback() {
				names = append(names, fields[1:]...)
			}
		}
	}

	for _, name := range names {
		name = strings.ToLower(name)
		// NO_PROXY takes a name for all that is below it as well.
		coversTool := slices.ContainsFunc(tools, func(host string) bool {
			host = (&url.URL{Host: host}).Hostname()
			underWildcard := strings.HasPrefix(host, "*.") && strings.HasSuffix(name, host[1:])
			return strings.HasSuffix("."+host, "."+name) || underWildcard
		})
		isAlias := isHostName(name) && !IsLocal(name) && !coversTool
		if isAlias && !slices.Contains(aliases, name) && len(aliases) < maxAliases {
			aliases = append(aliases, name)
		}
	}
	return aliases
}

// Files returns the files that make a box resolve names by itself, by their paths.
func Files(aliases []string) map[string][]byte {
	hosts := []byte("127.0.0.1 localhost\n::1 localhost\n")
	for _, name := range aliases {
		hosts = fmt.Appendf(hosts, "127.0.0.1 %s\n", name)
	}
	return map[string][]byte{"/etc/hosts": hosts, "/etc/resolv.conf": []byte("nameserver 127.0.0.1\nsearch .\n")}
}
