package hardware

import (
	"bytes"
	"crypto/elliptic"
	"crypto/sha512"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

// A Nitro is an enclave of AWS's.
type Nitro struct {
	Root *Root
	// Image is each byte of PCRs 0 to 2. Zero is debug mode.
	Image byte
}

// Attest is its security module.
func (n Nitro) Attest(nonce, userData, publicKey []byte) ([]byte, error) {
	instance := n.Root.authority("instance")
	enclave, pcrs := instance.leaf(elliptic.P384(), "enclave"), map[int][]byte{}
	for i := range 16 {
		if pcrs[i] = make([]byte, 48); i < 3 {
			pcrs[i] = bytes.Repeat([]byte{n.Image}, 48)
		}
	}
	protected := must.Get(cbor.Marshal(map[int]int{1: -35}))
	payload := must.Get(cbor.Marshal(map[string]any{"module_id": "i-0-enc0", "timestamp": time.Now().UnixMilli(), "digest": "SHA384", "pcrs": pcrs,
		"certificate": enclave.Raw, "cabundle": [][]byte{n.Root.Raw, instance.Raw}, "public_key": publicKey, "user_data": userData, "nonce": nonce}))
	digest := sha512.Sum384(must.Get(cbor.Marshal([]any{"Signature1", protected, []byte{}, payload})))
	return cbor.Marshal([]any{protected, map[int]int{}, payload, enclave.signDigest(digest[:])})
}
