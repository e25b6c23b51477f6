package sidecar

import "strings"

// Environment returns the variables that send clients to the proxy at address. aliases are
// the machine's own names: the agent's servers are not tools.
func (s *Sidecar) Environment(address string, aliases []string) map[string]string {
	set := map[string]string{"NODE_USE_ENV_PROXY": "1"}
	local := append([]string{"localhost", "127.0.0.1", "::1", "0.0.0.0", ".localhost"}, aliases...)
	for name, value := range map[string]string{
		"HTTP_PROXY": s.ProxyURL(address), "HTTPS_PROXY": s.ProxyURL(address), "ALL_PROXY": s.ProxyURL(address),
		"NO_PROXY": strings.Join(local, ","),
	} {
		set[name], set[strings.ToLower(name)] = value, value
	}
	return set
}
