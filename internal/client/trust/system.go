package trust

import (
	"crypto/sha1" //nolint:gosec // OpenSSL names its files by it
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// hashedStore is the folder in which OpenSSL looks a certificate up by its subject.
const hashedStore = "/etc/ssl/certs"

// addSystem serves the clients that are started with no variables, or that read none.
func (s *Setup) addSystem() error {
	for _, path := range systemBundles() {
		if real := paths.Resolve(path); s.System[real] == nil && paths.Exists(real) {
			s.System[real] = s.extend(real)
		}
	}

	if !paths.IsDir(hashedStore) {
		return nil
	}
	hash, err := subjectHash(s.ca)
	if err == nil {
		s.System[filepath.Join(paths.Resolve(hashedStore), fmt.Sprintf("%08x.0", hash))] = s.ca
	}
	return err
}

// subjectHash returns what openssl x509 -subject_hash prints, for a subject that is only a common name in ASCII.
func subjectHash(certificate []byte) (uint32, error) {
	block, _ := pem.Decode(certificate)
	if block == nil {
		return 0, errors.New("the run's authority has no certificate")
	}
	parsed, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return 0, err
	}

	type attribute struct {
		Type  asn1.ObjectIdentifier
		Value string `asn1:"utf8"`
	}
	commonName := attribute{asn1.ObjectIdentifier{2, 5, 4, 3}, strings.ToLower(parsed.Subject.CommonName)}
	canonical, err := asn1.MarshalWithParams([]attribute{commonName}, "set")
	sum := sha1.Sum(canonical) //nolint:gosec // as above
	return binary.LittleEndian.Uint32(sum[:]), err
}
