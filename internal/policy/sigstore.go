package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/ext/sigstore"
)

// MaxBundles is one for the signer that the active version requires, and one for the next version's.
const MaxBundles = 2

func readSigstore(n node) (s *sigstore.Signer) {
	if !n.present() {
		return nil
	}
	var err error
	f := n.fields("key", "identity", "issuer", "trusted_root")
	source := f.filled("key")
	if source.present() {
		f.without("there is a key", "identity", "issuer", "trusted_root")
		s, err = sigstore.WithKey(source.string())
	} else {
		source = f.need("trusted_root")
		s, err = sigstore.WithIdentity(f.need("identity").words(), f.need("issuer").words(), source.string())
	}
	if err != nil {
		source.fail("%v: paste the file after \"%s: |\", indented", err, source.key)
		return nil
	}
	return s
}

// Sums returns what sha256sum prints for the files, in the order of their names. It is what a Sigstore bundle signs.
func (f Files) Sums() []byte {
	var sums []byte
	for _, name := range slices.Sorted(maps.Keys(f)) {
		sums = fmt.Appendf(sums, "%s  %s\n", codec.Hash(f[name]), name)
	}
	return sums
}

// CheckBundles holds the files of next to the signer that the active version requires, which is nil
// before the first. They are held to their own too, so that a mistake there locks nobody out.
func CheckBundles(active, next *Policy, files Files, bundles [][]byte) error {
	required := false
	for _, p := range []*Policy{active, next} {
		if p == nil || p.Matrix.Sigstore == nil {
			continue
		}
		required = true
		why := errors.New("there is none")
		for i := 0; why != nil && i < len(bundles); i++ {
			why = p.Matrix.Sigstore.Verify(bundles[i], files.Sums())
		}
		if why != nil {
			return fmt.Errorf("the files need a Sigstore bundle from %v, and %w", p.Matrix.Sigstore, why)
		}
	}
	if len(bundles) > MaxBundles || len(bundles) > 0 && !required || slices.ContainsFunc(bundles, func(b []byte) bool { return len(b) > sigstore.MaxBundle }) {
		return errors.New("there is a Sigstore bundle that the matrix does not ask for")
	}
	return nil
}
