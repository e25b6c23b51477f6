package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/codec"
)

const (
	// MaxBundles is one for the signer that the active version requires, and one for the next version's signer.
	MaxBundles = 2
	// MaxBundleSize is the size limit of a Sigstore bundle, in bytes.
	MaxBundleSize = 256 << 10
)

// A BundleEngine checks Sigstore bundles, with no network.
type BundleEngine interface {
	// Verifier returns a function that accepts only the signer's bundles,
	// or says why the signer's key or trusted root cannot be used.
	Verifier(*BundleSigner) (VerifyFunc, error)
}

// A VerifyFunc checks that a bundle holds a signature of an artifact.
type VerifyFunc func(bundle, artifact []byte) error

// A BundleSigner must sign each version of the policy with Sigstore, in addition to an owner.
type BundleSigner struct {
	// Keyless says that the signer is known by Identity, Issuer and TrustedRoot, and not by Key.
	Keyless bool
	// Key is a public key in PEM.
	Key string

	Identity, Issuer string
	// TrustedRoot is the content of Sigstore's trusted_root.json.
	TrustedRoot string
}

func (s *BundleSigner) String() string {
	if s.Keyless {
		return s.Identity + " at " + s.Issuer
	}
	return "the key in the matrix"
}

func readSigstore(n node) *BundleSigner {
	if !n.present() {
		return nil
	}
	f := n.fields("key", "identity", "issuer", "trusted_root")
	source := f.filled("key")
	signer := &BundleSigner{Keyless: !source.present()}
	if signer.Keyless {
		source = f.need("trusted_root")
		signer.Identity = f.need("identity").words()
		signer.Issuer = f.need("issuer").words()
		signer.TrustedRoot = source.string()
	} else {
		f.without("there is a key", "identity", "issuer", "trusted_root")
		signer.Key = source.string()
	}
	switch engines := n.r.engines; {
	case engines == nil: // the files are only being read
	case engines.Bundles == nil:
		n.fail("%v", missingEngine("Sigstore"))
	default:
		if _, err := engines.Bundles.Verifier(signer); err != nil {
			source.fail("%v: paste the file after \"%s: |\", indented", err, source.key)
		}
	}
	return signer
}

// Sums returns what sha256sum prints for the files, in the order of their names. It is what a Sigstore bundle signs.
func (f Files) Sums() []byte {
	var sums []byte
	for _, name := range slices.Sorted(maps.Keys(f)) {
		sums = fmt.Appendf(sums, "%s  %s\n", codec.Hash(f[name]), name)
	}
	return sums
}

// CheckBundles checks that the files of next are signed by the signer that the active version requires.
// The active version is nil before the first. The signer that next requires must have signed too,
// so that a mistake in naming that signer locks nobody out.
func (e Engines) CheckBundles(active, next *Policy, files Files, bundles [][]byte) error {
	required := false
	for _, p := range []*Policy{active, next} {
		if p == nil || p.Matrix.Sigstore == nil {
			continue
		}
		required = true
		if err := e.findBundle(p.Matrix.Sigstore, files, bundles); err != nil {
			return fmt.Errorf("the files need a Sigstore bundle from %v, and %w", p.Matrix.Sigstore, err)
		}
	}
	tooLarge := slices.ContainsFunc(bundles, func(b []byte) bool { return len(b) > MaxBundleSize })
	if len(bundles) > MaxBundles || len(bundles) > 0 && !required || tooLarge {
		return errors.New("there is a Sigstore bundle that the matrix does not ask for")
	}
	return nil
}

// findBundle returns nil if any of the bundles is the signer's, and otherwise why the last bundle is not.
func (e Engines) findBundle(signer *BundleSigner, files Files, bundles [][]byte) error {
	if e.Bundles == nil {
		return missingEngine("Sigstore")
	}
	verify, err := e.Bundles.Verifier(signer)
	if err != nil {
		return err
	}
	err = errors.New("there is none")
	for _, bundle := range bundles {
		if err = verify(bundle, files.Sums()); err == nil {
			break
		}
	}
	return err
}
