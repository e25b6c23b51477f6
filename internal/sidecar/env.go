package sidecar

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Environment returns the variables that send clients to the proxy at address and
// make them trust its CA, and the files that must be in dir for that. getenv says
// what they would have had.
func (s *Sidecar) Environment(getenv func(string) string, address, dir string) (set map[string]string, files map[string][]byte) {
	set = map[string]string{"NODE_USE_ENV_PROXY": "1"}
	for name, value := range map[string]string{
		"HTTP_PROXY": s.ProxyURL(address), "HTTPS_PROXY": s.ProxyURL(address), "ALL_PROXY": s.ProxyURL(address),
		// The agent's own servers are not tools.
		"NO_PROXY": "localhost,127.0.0.1,::1",
	} {
		set[name], set[strings.ToLower(name)] = value, value
	}

	// Each bundle adds our CA to what its client already trusted.
	files, bundles := map[string][]byte{}, map[string]string{}
	for _, name := range []string{
		"SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "GIT_SSL_CAINFO", "NODE_EXTRA_CA_CERTS", "AWS_CA_BUNDLE", "PIP_CERT",
		"CARGO_HTTP_CAINFO", "DENO_CERT", "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", "HTTPLIB2_CA_CERTS", "NIX_SSL_CERT_FILE",
	} {
		base := cmp.Or(getenv(name), getenv("SSL_CERT_FILE"), systemBundle())
		if bundles[base] == "" {
			trusted, _ := os.ReadFile(base) // what the client could not read, it did not trust
			bundles[base] = fmt.Sprintf("ca-%d.pem", len(bundles))
			files[bundles[base]] = slices.Concat(s.CA(), trusted)
		}
		set[name] = filepath.Join(dir, bundles[base])
	}
	// wget, when built with GnuTLS, reads none of those.
	set["SYSTEM_WGETRC"], files["wgetrc"] = filepath.Join(dir, "wgetrc"), []byte("ca_certificate = "+set["SSL_CERT_FILE"]+"\n")

	// Over HTTP/2, some versions of libcurl ask git for more of an upload that has ended,
	// if the proxy was slow to take its last part. git then waits for ever.
	n, _ := strconv.ParseUint(getenv("GIT_CONFIG_COUNT"), 10, 16)
	set[fmt.Sprint("GIT_CONFIG_KEY_", n)], set[fmt.Sprint("GIT_CONFIG_VALUE_", n)] = "http.version", "HTTP/1.1"
	set["GIT_CONFIG_COUNT"] = fmt.Sprint(n + 1)
	return set, files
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
