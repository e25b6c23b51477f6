package sigstore_test

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/digitorus/timestamp"
	"github.com/sigstore/sigstore-go/pkg/root"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/ext/sigstore"
)

// The files were made by cosign 3.1.1, with generate-key-pair and sign-blob.
func TestABundleFromCosign(t *testing.T) {
	read := func(name string) []byte { return Must(os.ReadFile(filepath.Join("testdata", name))) }
	s := Must(sigstore.WithKey(string(read("cosign.pub"))))
	Check(s.Verify(read("bundle.json"), read("artifact")))
	for name, err := range map[string]error{
		"other files": s.Verify(read("bundle.json"), []byte("other")),
		"other key":   s.Verify(NewCosigner().Sign(read("artifact"), nil), read("artifact")),
		"no bundle":   s.Verify([]byte("{}"), read("artifact")),
	} {
		if err == nil {
			t.Errorf("it verifies with %s", name)
		}
	}
}

// An authority is a private Sigstore, with certificates and timestamps and no log.
type authority struct {
	key, stampKey     *ecdsa.PrivateKey
	root, stampSigner *x509.Certificate
}

func (a *authority) issue(c *x509.Certificate, key *ecdsa.PrivateKey) *x509.Certificate {
	c.SerialNumber, c.NotBefore, c.NotAfter = big.NewInt(1), time.Now().Add(-time.Hour), cmp.Or(c.NotAfter, time.Now().Add(time.Hour))
	return Must(x509.ParseCertificate(Must(x509.CreateCertificate(rand.Reader, c, cmp.Or(a.root, c), key.Public(), a.key))))
}

func newAuthority() *authority {
	a := &authority{key: NewCosigner().Key, stampKey: NewCosigner().Key}
	a.root = a.issue(&x509.Certificate{Subject: pkix.Name{CommonName: "root"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}, a.key)
	stamping := Must(asn1.Marshal([]asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 8}}))
	a.stampSigner = a.issue(&x509.Certificate{Subject: pkix.Name{CommonName: "time"}, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: stamping}}}, a.stampKey)
	return a
}

func (a *authority) trustedRoot(logs map[string]*root.TransparencyLog) string {
	start := a.root.NotBefore
	return string(Must(Must(root.NewTrustedRoot(root.TrustedRootMediaType01,
		[]root.CertificateAuthority{&root.FulcioCertificateAuthority{Root: a.root, ValidityPeriodStart: start}}, nil,
		[]root.TimestampingAuthority{&root.SigstoreTimestampingAuthority{Root: a.root, Leaf: a.stampSigner, ValidityPeriodStart: start}}, logs)).MarshalJSON()))
}

// sign uses a certificate that expired half an hour ago, at a time before now.
func (a *authority) sign(artifact []byte, email, issuer string, ago time.Duration) []byte {
	c := NewCosigner()
	leaf := a.issue(&x509.Certificate{EmailAddresses: []string{email}, NotAfter: time.Now().Add(-30 * time.Minute), KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage:     []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning},
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 1}, Value: []byte(issuer)}}}, c.Key)
	return c.Sign(artifact, func(signature []byte) any {
		digest := sha256.Sum256(signature)
		stamp := timestamp.Timestamp{HashAlgorithm: crypto.SHA256, HashedMessage: digest[:], Time: time.Now().Add(-ago), Policy: asn1.ObjectIdentifier{1, 2, 3}, AddTSACertificate: true}
		return map[string]any{"certificate": map[string]any{"rawBytes": leaf.Raw}, "timestampVerificationData": map[string]any{
			"rfc3161Timestamps": []any{map[string]any{"signedTimestamp": Must(stamp.CreateResponseWithOpts(a.stampSigner, a.stampKey, crypto.SHA256))}}}}
	})
}

func TestABundleFromAnIdentity(t *testing.T) {
	const ada, issuer, then = "ada@acme.test", "https://idp.test", 40 * time.Minute
	a, artifact := newAuthority(), []byte("sums")
	s := Must(sigstore.WithIdentity(ada, issuer, a.trustedRoot(nil)))
	Check(s.Verify(a.sign(artifact, ada, issuer, then), artifact))
	logged := Must(sigstore.WithIdentity(ada, issuer, a.trustedRoot(map[string]*root.TransparencyLog{"01": {
		ID: []byte{1}, PublicKey: a.key.Public(), HashFunc: crypto.SHA256, SignatureHashFunc: crypto.SHA256, ValidityPeriodStart: a.root.NotBefore}})))
	for name, err := range map[string]error{
		"another identity":         s.Verify(a.sign(artifact, "eve@acme.test", issuer, then), artifact),
		"another issuer":           s.Verify(a.sign(artifact, ada, "https://evil.test", then), artifact),
		"another authority":        s.Verify(newAuthority().sign(artifact, ada, issuer, then), artifact),
		"an expired certificate":   s.Verify(a.sign(artifact, ada, issuer, time.Minute), artifact),
		"a bare key":               s.Verify(NewCosigner().Sign(artifact, nil), artifact),
		"no entry in a root's log": logged.Verify(a.sign(artifact, ada, issuer, then), artifact),
	} {
		if err == nil {
			t.Errorf("it verifies with %s", name)
		}
	}
}
