package measure

import (
	"crypto/ed25519"
	"crypto/rand"

	"github.com/behalf-iam/behalf/internal/identity/attest"
)

// Sample collects evidence that answers a random challenge, for a person to look at.
// If kind is empty, the evidence is of the strongest kind that the machine gives.
func (m *Machine) Sample(kind attest.Kind) (*attest.Evidence, error) {
	// The strongest kinds come first, since a confidential VM often has a vTPM too.
	kinds := []attest.Kind{attest.Nitro, attest.SNP, attest.TDX, attest.SGX, attest.VTPM, attest.TPM}
	if kind != "" {
		kinds = []attest.Kind{kind}
	}
	binding := make([]byte, 64)
	rand.Read(binding)
	challenge := attest.Challenge{Binding: binding, Nonce: binding[:32], Key: ed25519.PublicKey(binding[32:])}
	return m.Collect(kinds, Request{Challenge: challenge})
}
