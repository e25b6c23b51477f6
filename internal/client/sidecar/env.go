package sidecar

import "strings"

// Environment returns the variables that send clients to the proxy at address. aliases are
// the machine's own names: the agent's servers are not tools.
func (s *Sidecar) Environment(address string, aliases []string) map[string]string {
	set := map[string]string{"NODE_USE_ENV_PROXY": "1"}
	local := append([]string{"localhost", "127.0.0.1", "::1", "0.0.0.0", ".localhost"}, aliases...)
	proxy := s.ProxyURL(address)
	for name, value := range map[string]string{
		"HTTP_PROXY":  proxy,
		"HTTPS_PROXY": proxy,
		"ALL_PROXY":   proxy,
		"NO_PROXY":    strings.Join(local, ","),
	} {
		set[name] = value
		set[strings.ToLower(name)] = value
	}
	return set
}
