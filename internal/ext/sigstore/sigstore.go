// Package sigstore checks the bundles that cosign sign-blob writes, with no network.
package sigstore

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"time"

	"github.com/sigstore/sigstore-go/pkg/bundle"
	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/sigstore/sigstore-go/pkg/verify"
	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"github.com/sigstore/sigstore/pkg/signature"

	"github.com/behalf-iam/behalf/internal/policy"
)

// Engine is a [policy.BundleEngine].
type Engine struct{}

// Verifier implements [policy.BundleEngine].
func (Engine) Verifier(required *policy.BundleSigner) (policy.VerifyFunc, error) {
	var signer *Signer
	var err error
	if required.Keyless {
		signer, err = WithIdentity(required.Identity, required.Issuer, required.TrustedRoot)
	} else {
		signer, err = WithKey(required.Key)
	}
	if err != nil {
		return nil, err
	}
	return signer.Verify, nil
}

// A Signer is whoever must have signed.
type Signer struct {
	verifier *verify.Verifier
	who      verify.PolicyOption
}

// WithKey returns the holder of a public key in PEM. No transparency log is asked for.
func WithKey(pem string) (*Signer, error) {
	public, err := cryptoutils.UnmarshalPEMToPublicKey([]byte(pem))
	if err != nil {
		return nil, errors.New("it is no public key in PEM, such as cosign.pub holds")
	}
	v, err := signature.LoadVerifier(public, crypto.SHA256)
	if err != nil {
		return nil, err
	}
	key := root.NewExpiringKey(v, time.Time{}, time.Time{})
	trusted := root.NewTrustedPublicKeyMaterial(func(string) (root.TimeConstrainedVerifier, error) { return key, nil })
	s := &Signer{who: verify.WithKey()}
	s.verifier, err = verify.NewVerifier(trusted, verify.WithNoObserverTimestamps())
	return s, err
}

// WithIdentity returns the signer to whom a trusted root's authority gave a certificate, on an
// issuer's word. Each kind of log that the root has must have recorded the signature.
func WithIdentity(identity, issuer, trustedRoot string) (*Signer, error) {
	trusted, err := root.NewTrustedRootFromJSON([]byte(trustedRoot))
	if err != nil || len(trusted.FulcioCertificateAuthorities()) == 0 {
		return nil, errors.New("it is not a trusted_root.json of Sigstore's with a certificate authority")
	}
	options := []verify.VerifierOption{verify.WithObserverTimestamps(1)}
	if len(trusted.RekorLogs()) > 0 {
		options = append(options, verify.WithTransparencyLog(1))
	}
	if len(trusted.CTLogs()) > 0 {
		options = append(options, verify.WithSignedCertificateTimestamps(1))
	}
	who, err := verify.NewShortCertificateIdentity(issuer, "", identity, "")
	if err != nil {
		return nil, err
	}
	s := &Signer{who: verify.WithCertificateIdentity(who)}
	s.verifier, err = verify.NewVerifier(trusted, options...)
	return s, err
}

// Verify checks that a bundle has s's signature of artifact.
func (s *Signer) Verify(encoded, artifact []byte) error {
	var b bundle.Bundle
	if len(encoded) > policy.MaxBundleSize || b.UnmarshalJSON(encoded) != nil {
		return errors.New("it is not a Sigstore bundle, as cosign sign-blob --bundle writes from version 3")
	}
	// An attestation names the artifact too, and may say anything about it.
	if b.GetMessageSignature() == nil {
		return errors.New("it is an attestation, and no signature")
	}
	if _, err := s.verifier.Verify(&b, verify.NewPolicy(verify.WithArtifact(bytes.NewReader(artifact)), s.who)); err != nil {
		return fmt.Errorf("it does not verify: %w", err)
	}
	return nil
}
