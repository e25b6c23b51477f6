package attest

import (
	"crypto/sha512"
	"crypto/x509"
	"encoding/hex"
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

type nitroDocument struct {
	ModuleID    string         `cbor:"module_id"`
	Timestamp   uint64         `cbor:"timestamp"`
	Digest      string         `cbor:"digest"`
	PCRs        map[int][]byte `cbor:"pcrs"`
	Certificate []byte         `cbor:"certificate"`
	CABundle    [][]byte       `cbor:"cabundle"`
	PublicKey   []byte         `cbor:"public_key"`
	UserData    []byte         `cbor:"user_data"`
	Nonce       []byte         `cbor:"nonce"`
}

const coseES384 = -35

func (c *check) authenticateNitro() *Objection {
	if o := c.need(NitroDocument); o != nil {
		return o
	}

	decoder, _ := cbor.DecOptions{ // the options are valid
		DupMapKey:         cbor.DupMapKeyEnforcedAPF,
		FieldNameMatching: cbor.FieldNameMatchingCaseSensitive,
		MaxArrayElements:  32,
		MaxMapPairs:       64,
	}.DecMode()
	var envelope struct {
		_                  struct{} `cbor:",toarray"`
		Protected          []byte
		Unprotected        cbor.RawMessage
		Payload, Signature []byte
	}
	var header struct {
		Algorithm int `cbor:"1,keyasint"`
	}
	d := new(nitroDocument)
	decoded := decoder.Unmarshal(c.files[NitroDocument], &envelope) == nil &&
		decoder.Unmarshal(envelope.Protected, &header) == nil &&
		decoder.Unmarshal(envelope.Payload, d) == nil
	if !decoded || header.Algorithm != coseES384 || d.Digest != "SHA384" || len(d.CABundle) > maxChain {
		return object(Malformed, "%s is not a Nitro attestation document", NitroDocument)
	}

	var certificates []*x509.Certificate
	for _, der := range append([][]byte{d.Certificate}, d.CABundle...) {
		certificate, err := x509.ParseCertificate(der)
		if err != nil {
			return object(Malformed, "a certificate in the document: %v", err)
		}
		certificates = append(certificates, certificate)
	}

	// These types always encode.
	signed, _ := cbor.Marshal([]any{"Signature1", envelope.Protected, []byte{}, envelope.Payload})
	digest := sha512.Sum384(signed)
	if !verifyRaw(certificates[0].PublicKey, digest[:], envelope.Signature) {
		return object(Signature, "the document was not signed by the certificate in it")
	}
	if _, o := c.chain("the enclave's certificate", aws, certificates[0], certificates[1:]...); o != nil {
		return o
	}

	pcrs := map[string]string{}
	for _, i := range []int{0, 1, 2, 3, 4, 8} {
		if len(d.PCRs[i]) != sha512.Size384 {
			return object(Malformed, "the document lacks PCR %d", i)
		}
		pcrs[fmt.Sprint(i)] = hex.EncodeToString(d.PCRs[i])
		c.Measurements[fmt.Sprint("pcr", i)] = pcrs[fmt.Sprint(i)]
	}
	debug := allZero(d.PCRs[0]) || allZero(d.PCRs[1]) || allZero(d.PCRs[2])
	c.refuse(debug, "debug", "the enclave is in debug mode")

	c.nitro = d
	c.bound = d.UserData
	c.Confidential = true
	c.Details = map[string]any{
		"debug":        debug,
		"measurements": map[string]any{"pcrs": pcrs},
		"module_id":    d.ModuleID,
		"timestamp_ms": d.Timestamp,
		"nonce":        hexOrNull(d.Nonce),
		"public_key":   hexOrNull(d.PublicKey),
		"user_data":    hexOrNull(d.UserData),
	}
	return nil
}

func hexOrNull(b []byte) any {
	if b == nil {
		return nil
	}
	return hex.EncodeToString(b)
}
