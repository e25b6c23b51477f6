package testkit

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"fmt"

	"github.com/behalf-iam/behalf/internal/base/codec"
)

// A Cosigner stands in for cosign with a key pair.
type Cosigner struct{ Key *ecdsa.PrivateKey }

// NewCosigner makes a key.
func NewCosigner() Cosigner { return Cosigner{Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))} }

// Block returns the matrix's setting that requires its signature.
func (c Cosigner) Block() string {
	return fmt.Sprintf("sigstore: {key: %q}\n", encode("PUBLIC KEY", Must(x509.MarshalPKIXPublicKey(c.Key.Public()))))
}

// Sign returns a bundle. material, if it is set, gives its verification material for a signature.
func (c Cosigner) Sign(artifact []byte, material func(signature []byte) any) []byte {
	digest := sha256.Sum256(artifact)
	signature := Must(ecdsa.SignASN1(rand.Reader, c.Key, digest[:]))
	type object = map[string]any
	bundle := object{"mediaType": "application/vnd.dev.sigstore.bundle.v0.3+json", "verificationMaterial": object{"publicKey": object{"hint": "key"}},
		"messageSignature": object{"messageDigest": object{"algorithm": "SHA2_256", "digest": digest[:]}, "signature": signature}}
	if material != nil {
		bundle["verificationMaterial"] = material(signature)
	}
	return Must(codec.Marshal(bundle))
}
