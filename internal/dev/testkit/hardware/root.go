// Package hardware stands in for what tests cannot have. A TPM is the simulator swtpm.
// Evidence of the other kinds is written here, in the vendors' formats, and signed under
// a [Root] that a release binary never takes for a vendor's.
package hardware

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

// Life is how long all that is made here stays valid.
const Life = 30 * 24 * time.Hour

func validity() (from, until time.Time) {
	now := time.Now().UTC().Truncate(time.Second)
	return now.Add(-24 * time.Hour), now.Add(Life)
}

// A Root is a certificate with its key. Those below a root have the same type.
type Root struct {
	*x509.Certificate
	key *ecdsa.PrivateKey
}

// NewRoot makes a root.
func NewRoot() *Root { return (*Root)(nil).authority("test root " + rand.Text()) }

func (r *Root) authority(name string) *Root {
	return r.issue(elliptic.P256(), &x509.Certificate{Subject: pkix.Name{CommonName: name},
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign})
}

func (r *Root) leaf(curve elliptic.Curve, name string, extensions ...pkix.Extension) *Root {
	return r.issue(curve, &x509.Certificate{Subject: pkix.Name{CommonName: name}, ExtraExtensions: extensions})
}

func (r *Root) issue(curve elliptic.Curve, template *x509.Certificate) *Root {
	key := must.Get(ecdsa.GenerateKey(curve, rand.Reader))
	if r == nil {
		r = &Root{template, key}
	}
	return &Root{must.Get(x509.ParseCertificate(r.certify(template, key.Public()))), key}
}

func (r *Root) certify(template *x509.Certificate, key crypto.PublicKey) []byte {
	template.NotBefore, template.NotAfter = validity()
	return must.Get(x509.CreateCertificate(rand.Reader, template, r.Certificate, key, r.key))
}

// PEM returns the certificate.
func (r *Root) PEM() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: r.Raw}))
}

// Block returns an attestation block for a matrix, with one line for each platform.
func Block(roots string, platforms ...string) string {
	return "attestation:\n  roots: |\n    " + strings.ReplaceAll(strings.TrimSpace(roots), "\n", "\n    ") +
		"\n  platforms:\n    " + strings.Join(platforms, "\n    ") + "\n"
}

// list returns a revocation list, which names a certificate if revoked is set.
func (r *Root) list(revoked bool, certificate *Root) []byte {
	list := &x509.RevocationList{Number: r.SerialNumber}
	list.ThisUpdate, list.NextUpdate = validity()
	if revoked {
		list.RevokedCertificateEntries = []x509.RevocationListEntry{{SerialNumber: certificate.SerialNumber, RevocationTime: list.ThisUpdate}}
	}
	return must.Get(x509.CreateRevocationList(rand.Reader, list, r.Certificate, r.key))
}

// signDigest returns r and then s.
func (r *Root) signDigest(digest []byte) []byte {
	x, y, err := ecdsa.Sign(rand.Reader, r.key, digest)
	must.Do(err)
	size := r.key.Params().BitSize / 8
	return append(x.FillBytes(make([]byte, size)), y.FillBytes(make([]byte, size))...)
}

func (r *Root) sign(message []byte) []byte {
	digest := sha256.Sum256(message)
	return r.signDigest(digest[:])
}

func extension(id asn1.ObjectIdentifier, value any, params string) pkix.Extension {
	return pkix.Extension{Id: id, Value: must.Get(asn1.MarshalWithParams(value, params))}
}
