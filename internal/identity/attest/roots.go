package attest

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/codec"
)

// The vendors whose roots are known.
const (
	aws    = "AWS"
	amd    = "AMD"
	intel  = "Intel"
	google = "Google"
)

// vendorOf knows the vendors' roots by the SHA-256 of their DER. That does not make
// the roots trusted, which only a policy does. It keeps a root that someone made from
// passing for a vendor's root.
func vendorOf(root *x509.Certificate) string {
	switch codec.Hash(root.Raw) {
	case "641a0321a3e244efe456463195d606317ed7cdcc3c1756e09893f3c68f79bb5b":
		return aws
	case "44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3":
		return intel
	case "69d063b45344d26a2e94e1f4210de49ef555308287d4c174445c95639a540bcd", // Milan
		"4c6598d19c18719c5dfd4a7d335f674e5bfe1d8f800cea2cf270c10d103db2f1": // Genoa
		return amd
	case "9bd5285f8fb18502a7947e621ffd470266f49fcd3b73e19a190f690ad32a7caf",
		"594759594b9b61524f6c8ef668f7177f7b9066bc0674f2f49fe9e052be78beb2":
		return google
	}
	return ""
}

// Roots are the certificates that a verifier trusts, and any that lead to them.
// The zero value trusts nothing.
type Roots struct {
	anchors, intermediates []*x509.Certificate
	sources                map[string]string // by DER
}

// Add takes in the certificates of a file in PEM or DER. The certificates that name themselves
// as their issuer are roots.
func (r *Roots) Add(source string, content []byte) error {
	certificates, err := parseCertificates(content, 4096)
	if err != nil {
		return err
	}
	if r.sources == nil {
		r.sources = map[string]string{}
	}
	for _, c := range certificates {
		r.sources[string(c.Raw)] = source
		if bytes.Equal(c.RawIssuer, c.RawSubject) {
			r.anchors = append(r.anchors, c)
		} else {
			r.intermediates = append(r.intermediates, c)
		}
	}
	return nil
}

// Empty reports whether r trusts nothing.
func (r *Roots) Empty() bool { return len(r.anchors) == 0 }

func parseCertificates(content []byte, most int) (certificates []*x509.Certificate, err error) {
	count := bytes.Count(content, []byte("-----BEGIN"))
	if count == 0 {
		c, err := ParseCertificate(content)
		return []*x509.Certificate{c}, err
	}
	if count > most {
		return nil, fmt.Errorf("there are over %d certificates", most)
	}
	for block, rest := pem.Decode(content); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			return nil, fmt.Errorf("block %d is a %.32s, not a certificate", len(certificates)+1, block.Type)
		}
		c, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("block %d is not a certificate: %w", len(certificates)+1, err)
		}
		certificates = append(certificates, c)
	}
	if len(certificates) != count {
		return nil, errors.New("a PEM block is cut short or damaged")
	}
	return certificates, nil
}

// ParseCertificate reads DER, and ignores the padding with which TPMs store it.
func ParseCertificate(der []byte) (*x509.Certificate, error) {
	var outer asn1.RawValue
	if _, err := asn1.Unmarshal(der, &outer); err != nil {
		return nil, errors.New("it is not a certificate in PEM or DER")
	}
	return x509.ParseCertificate(outer.FullBytes)
}

func (c *check) certificate(name string) (*x509.Certificate, *Objection) {
	if o := c.need(name); o != nil {
		return nil, o
	}
	certificate, err := ParseCertificate(c.files[name])
	if err != nil {
		return nil, object(Malformed, "%s: %v", name, err)
	}
	return certificate, nil
}

// maxChain bounds the certificates that evidence may offer for one chain.
const maxChain = 8

// chain returns the way from leaf to a root, which must not be the root of another vendor
// than the given vendor. Certificates that came with the evidence are never roots.
func (c *check) chain(
	what, vendor string, leaf *x509.Certificate, others ...*x509.Certificate,
) ([]*x509.Certificate, *Objection) {
	if content := c.files[Intermediates]; content != nil {
		offered, err := parseCertificates(content, maxChain)
		if err != nil {
			return nil, object(Malformed, "%s: %v", Intermediates, err)
		}
		others = slices.Concat(others, offered)
	}
	if o := c.within(what, leaf.NotBefore, leaf.NotAfter); o != nil {
		return nil, o
	}

	options := x509.VerifyOptions{
		Roots:         x509.NewCertPool(),
		Intermediates: x509.NewCertPool(),
		CurrentTime:   c.Now,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	for _, root := range c.Roots.anchors {
		options.Roots.AddCert(root)
	}
	for _, other := range slices.Concat(c.Roots.intermediates, others) {
		options.Intermediates.AddCert(other)
	}
	// A TPM's certificate names its maker in a form of subjectAltName that Go does not read.
	leaf.UnhandledCriticalExtensions = slices.DeleteFunc(leaf.UnhandledCriticalExtensions, isAltName)
	chains, err := leaf.Verify(options)
	if err != nil {
		return nil, object(Untrusted, "%s, issued by %q, does not lead to a trusted root: %v",
			what, leaf.Issuer.CommonName, err)
	}

	chain := slices.MinFunc(chains, func(a, b []*x509.Certificate) int { return len(a) - len(b) })
	root := chain[len(chain)-1]
	c.Vendor = vendorOf(root)
	if testing.Testing() && root.Equal(c.TestRoot) {
		c.Vendor = vendor
	}
	if c.Vendor != "" && c.Vendor != vendor || len(chain) < 2 {
		return nil, object(Untrusted, "%s leads to a root that does not issue its kind", what)
	}

	c.Trusted = nil
	for _, link := range chain[1:] {
		if link == root || !slices.ContainsFunc(others, link.Equal) {
			c.Trusted = append(c.Trusted, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: link.Raw})...)
		}
		if o := c.within("the certificate of "+link.Subject.CommonName, link.NotBefore, link.NotAfter); o != nil {
			return nil, o
		}
	}
	return chain, nil
}

func isAltName(id asn1.ObjectIdentifier) bool { return id.Equal(asn1.ObjectIdentifier{2, 5, 29, 17}) }

// notRevoked requires the named file to be a current revocation list of issuer's, without any of certificates.
func (c *check) notRevoked(name string, issuer *x509.Certificate, certificates ...*x509.Certificate) *Objection {
	list, err := x509.ParseRevocationList(c.files[name])
	if err != nil {
		return object(Malformed, "%s is not a revocation list in DER", name)
	}
	if list.CheckSignatureFrom(issuer) != nil {
		return object(Signature, "%s was not signed by %q", name, issuer.Subject.CommonName)
	}
	for _, entry := range list.RevokedCertificateEntries {
		for _, certificate := range certificates {
			if entry.SerialNumber.Cmp(certificate.SerialNumber) == 0 {
				return object(Revoked, "the certificate of %q has been revoked", certificate.Subject.CommonName)
			}
		}
	}
	return c.within(name, list.ThisUpdate, list.NextUpdate)
}

// verifyRaw checks an ECDSA signature that is written as r, then s.
func verifyRaw(key any, digest, signature []byte) bool {
	public, ok := key.(*ecdsa.PublicKey)
	if !ok || len(signature) != 2*((public.Params().BitSize+7)/8) {
		return false
	}
	half := len(signature) / 2
	r := new(big.Int).SetBytes(signature[:half])
	s := new(big.Int).SetBytes(signature[half:])
	return ecdsa.Verify(public, digest, r, s)
}
