// Package trust has the clients of a run trust its certificate authority, beside all that they trusted before.
package trust

import (
	"cmp"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// maxBundle is the size limit of a file of certificates. A system's has about 200 kB.
const maxBundle = 8 << 20

// A Setup is what makes clients trust one authority.
type Setup struct {
	// Variables are for the agent's environment.
	Variables map[string]string
	// Files must be in the run's folder, by name.
	Files map[string][]byte
	// System has files for a box to show in place of the machine's own, by path.
	System map[string][]byte

	ca      []byte
	dir     string
	bundles map[string]string // the name of each bundle, by the file that it extends
}

// New returns the Setup for an authority's certificate, in PEM. getenv says what the agent's
// variables would have been, and dir is where the agent finds Files.
func New(ca []byte, getenv func(string) string, dir string) (*Setup, error) {
	s := &Setup{
		Variables: map[string]string{},
		Files:     map[string][]byte{},
		System:    map[string][]byte{},
		ca:        ca,
		dir:       dir,
		bundles:   map[string]string{},
	}

	usual := cmp.Or(getenv("SSL_CERT_FILE"), systemBundle())
	for _, name := range []string{
		"SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "GIT_SSL_CAINFO", "NODE_EXTRA_CA_CERTS",
		"AWS_CA_BUNDLE", "PIP_CERT", "CARGO_HTTP_CAINFO", "DENO_CERT", "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
		"HTTPLIB2_CA_CERTS", "NIX_SSL_CERT_FILE",
	} {
		s.Variables[name] = s.bundle(cmp.Or(getenv(name), usual))
	}

	// wget, when built with GnuTLS, reads none of those variables.
	s.Variables["SYSTEM_WGETRC"] = filepath.Join(dir, "wgetrc")
	s.Files["wgetrc"] = []byte("ca_certificate = " + s.Variables["SSL_CERT_FILE"] + "\n")

	s.addNPM(getenv, usual)
	if err := s.addSystem(); err != nil {
		return nil, err
	}
	return s, s.addJava(getenv, usual)
}

// bundle returns the path of a file with the authority and the certificates of another file.
func (s *Setup) bundle(base string) string {
	if s.bundles[base] == "" {
		s.bundles[base] = fmt.Sprintf("ca-%d.pem", len(s.bundles))
		s.Files[s.bundles[base]] = s.extend(base)
	}
	return filepath.Join(s.dir, s.bundles[base])
}

// extend copies only certificates, since people keep a client's key in the same file.
func (s *Setup) extend(base string) []byte {
	extended := slices.Clone(s.ca)
	for _, block := range certificates(base) {
		extended = append(extended, pem.EncodeToMemory(block)...)
	}
	return extended
}

func certificates(path string) (blocks []*pem.Block) {
	content, _ := paths.ReadFile(path, maxBundle) // what the client could not read, it did not trust
	for block, rest := pem.Decode(content); block != nil; block, rest = pem.Decode(rest) {
		if strings.HasSuffix(block.Type, "CERTIFICATE") {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

// addNPM overrides a company's cafile, with which npm, pnpm and Yarn would trust nothing else.
func (s *Setup) addNPM(getenv func(string) string, usual string) {
	home := getenv("HOME")
	setting := regexp.MustCompile(`(?m)^\s*(?:cafile|caFilePath|httpsCaFilePath)\s*[=: ]\s*["']?([^"'\r\n]+)`)
	var named []string
	for _, file := range []string{".npmrc", ".yarnrc", ".yarnrc.yml"} {
		content, _ := paths.ReadFile(filepath.Join(home, file), maxBundle) // most people have none
		for _, match := range setting.FindAllSubmatch(content, 16) {
			path := strings.NewReplacer("~/", home+"/", "${HOME}", home).Replace(strings.TrimSpace(string(match[1])))
			if !filepath.IsAbs(path) {
				path = filepath.Join(home, path)
			}
			named = append(named, path)
		}
	}

	fromVariable := cmp.Or(getenv("npm_config_cafile"), getenv("NPM_CONFIG_CAFILE"))
	fromFile := ""
	if len(named) > 0 {
		fromFile = named[0]
	}
	bundle := s.bundle(cmp.Or(fromVariable, fromFile, getenv("NODE_EXTRA_CA_CERTS"), usual))
	s.Variables["npm_config_cafile"] = bundle
	s.Variables["NPM_CONFIG_CAFILE"] = bundle

	// Yarn 2 and later stop at a variable that their version does not know, so their file is extended where it is.
	for _, path := range named {
		if len(certificates(path)) > 0 {
			s.System[paths.Resolve(path)] = s.extend(path)
		}
	}
}

func systemBundles() []string {
	return []string{
		"/etc/ssl/certs/ca-certificates.crt",
		"/etc/pki/tls/certs/ca-bundle.crt",
		"/etc/ssl/ca-bundle.pem",
		"/etc/ssl/cert.pem",
	}
}

func systemBundle() string {
	for _, path := range systemBundles() {
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	return ""
}
