package sidecar

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Environment returns env with the variables that send clients to the proxy at
// address and make them trust its CA. It writes the bundles that they name into dir.
func (s *Sidecar) Environment(env []string, address, dir string) ([]string, error) {
	old := map[string]string{}
	for _, pair := range env {
		name, value, _ := strings.Cut(pair, "=")
		old[name] = value
	}
	set := map[string]string{"NODE_USE_ENV_PROXY": "1"}
	for name, value := range map[string]string{
		"HTTP_PROXY": s.ProxyURL(address), "HTTPS_PROXY": s.ProxyURL(address), "ALL_PROXY": s.ProxyURL(address),
		// The agent's own servers are not tools.
		"NO_PROXY": "localhost,127.0.0.1,::1",
	} {
		set[name], set[strings.ToLower(name)] = value, value
	}

	// Each bundle adds our CA to what its client already trusted.
	bundles := map[string]string{}
	for _, name := range []string{
		"SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "GIT_SSL_CAINFO", "NODE_EXTRA_CA_CERTS", "AWS_CA_BUNDLE",
		"PIP_CERT", "CARGO_HTTP_CAINFO", "DENO_CERT", "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", "HTTPLIB2_CA_CERTS",
	} {
		base := cmp.Or(old[name], old["SSL_CERT_FILE"], systemBundle())
		if bundles[base] == "" {
			trusted, _ := os.ReadFile(base) // what the client could not read, it did not trust
			bundles[base] = filepath.Join(dir, fmt.Sprintf("ca-%d.pem", len(bundles)))
			if err := os.WriteFile(bundles[base], slices.Concat(s.CA(), trusted), 0o600); err != nil {
				return nil, err
			}
		}
		set[name] = bundles[base]
	}

	env = slices.DeleteFunc(slices.Clone(env), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		return set[name] != ""
	})
	for name, value := range set {
		env = append(env, name+"="+value)
	}
	slices.Sort(env)
	return env, nil
}

func systemBundle() string {
	for _, path := range []string{
		"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
	} {
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	return ""
}
