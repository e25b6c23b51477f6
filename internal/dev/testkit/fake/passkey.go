package fake

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

// A Passkey is an authenticator that signs whatever it is told to, as a browser's would not.
type Passkey struct {
	signoff.Passkey
	// Flags are those of its assertions: at first, present and verified.
	Flags   byte
	private ed25519.PrivateKey
}

// NewPasskey makes one for a site.
func NewPasskey(site string) *Passkey {
	public, private, _ := ed25519.GenerateKey(nil)
	cose, _ := cbor.Marshal(map[int]any{1: 1, 3: -8, -1: 6, -2: []byte(public)})
	return &Passkey{must.Get(signoff.NewPasskey(site, []byte(rand.Text()), cose)), 0b101, private}
}

// Assert signs a statement for a page of that origin. more are further members of the client's data.
func (p *Passkey) Assert(origin, statement, more string) *signoff.Assertion {
	client := fmt.Appendf(nil, `{"type":"webauthn.get","challenge":%q,"origin":%q%s}`, signoff.Challenge(statement), origin, more)
	site, hash := sha256.Sum256([]byte(p.Site)), sha256.Sum256(client)
	data := append(site[:], p.Flags, 0, 0, 0, 0)
	return &signoff.Assertion{Key: p.Passkey, ClientData: client, AuthenticatorData: data, Signature: ed25519.Sign(p.private, slices.Concat(data, hash[:]))}
}
