package ockam

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// Claims are what a credential says. Times are kept to the second.
type Claims struct {
	Subject Identifier
	// SubjectChange is the hash of the subject's latest change at issue, or
	// zero. It is informative: a credential outlives its subject's rotation.
	SubjectChange [32]byte
	Schema        uint64
	Attributes    map[string]string // keys and values may be any bytes
	Created       time.Time
	Expires       time.Time // the last valid second
}

// A Credential is a set of signed [Claims], with the attestation of the key that
// signed them. Its claims are to be had only from [Credential.Verify].
type Credential struct {
	raw         []byte
	digest      [32]byte
	sig         signature
	claims      Claims
	valid       period
	attestation *attestation
}

// Issue signs claims, cutting their time to that of the issuer's key.
func (i *Issuer) Issue(claims Claims) (*Credential, error) {
	valid, err := i.attestation.valid.clamp(claims.Created, claims.Expires)
	if err != nil {
		return nil, fmt.Errorf("ockam: issuing a credential: %w", err)
	}
	record, err := signRecord(typeCredential, claims.encode(valid), i.key)
	if err != nil {
		return nil, fmt.Errorf("ockam: issuing a credential: %w", err)
	}
	return ParseCredential(slices.Concat(appendArray(nil, 2), record, i.attestation.raw))
}

func (c *Claims) encode(valid period) []byte {
	b := appendBytes(appendArray(nil, 5), c.Subject[:])
	if c.SubjectChange == [32]byte{} {
		b = append(b, cborNull)
	} else {
		b = appendBytes(b, c.SubjectChange[:])
	}
	b = appendHead(appendUint(appendArray(b, 2), c.Schema), majorMap, uint64(len(c.Attributes)))
	for _, k := range slices.Sorted(maps.Keys(c.Attributes)) {
		b = appendBytes(appendBytes(b, []byte(k)), []byte(c.Attributes[k]))
	}
	return valid.append(b)
}

// ParseCredential decodes a credential and its purpose key without verifying
// them. Unlike Ockam, it refuses an attribute that appears twice.
func ParseCredential(b []byte) (*Credential, error) {
	c := new(Credential)
	var attested []byte
	err := decode(b, func(d *decoder) { c.raw = bytes.Clone(d.raw()) })
	if err == nil {
		err = decode(c.raw, func(d *decoder) {
			bundle := d.array()
			f := bundle.next().array()
			c.digest = f.next().signed(typeCredential, c.readBody)
			c.sig = f.next().signature()
			f.end()
			attested = bundle.next().raw()
		})
	}
	if err == nil {
		c.attestation, err = parseAttestation(attested)
	}
	if err != nil {
		return nil, fmt.Errorf("ockam: invalid credential: %w", err)
	}
	return c, nil
}

func (c *Credential) readBody(body *list) {
	d := body.d
	if !body.optional() {
		d.fail(errors.New("it has no subject"))
	}
	c.claims.Subject = Identifier(d.fixed(32))
	if body.optional() {
		c.claims.SubjectChange = [32]byte(d.fixed(32))
	}
	f := body.next().array()
	c.claims.Schema = f.next().uint()
	c.claims.Attributes = map[string]string{}
	for l := f.next().pairs(); l.more(); {
		k := string(d.bytes())
		if _, twice := c.claims.Attributes[k]; twice {
			d.fail(errors.New("an attribute appears twice"))
		}
		c.claims.Attributes[k] = string(d.bytes())
	}
	f.end()
	c.valid = body.period()
	c.claims.Created, c.claims.Expires = timeOf(c.valid.from), timeOf(c.valid.until)
}

// Bytes returns the encoding of c, as it was received.
func (c *Credential) Bytes() []byte { return bytes.Clone(c.raw) }

// Issuer returns who c claims to be from, to help find the history to verify it with.
func (c *Credential) Issuer() Identifier { return c.attestation.subject }

// Verify checks that issuer, whom the caller trusts, signed c about subject and
// that it is valid now. It allows the issuer's clock to be 60 s ahead, and gives
// no allowance after the expiry.
func (c *Credential) Verify(issuer *History, subject Identifier, now time.Time) (*Claims, error) {
	err := c.attestation.verify(issuer, now)
	if err == nil {
		err = c.verifyClaims(subject, now)
	}
	if err != nil {
		return nil, fmt.Errorf("ockam: credential refused: %w", err)
	}
	claims := c.claims
	claims.Attributes = maps.Clone(claims.Attributes)
	return &claims, nil
}

func (c *Credential) verifyClaims(subject Identifier, now time.Time) error {
	switch {
	case !verify(c.attestation.credentialKey, c.digest, c.sig):
		return errors.New("it was not signed by the attested credential key")
	case c.claims.Subject != subject:
		return fmt.Errorf("it is about %v, not %v", c.claims.Subject, subject)
	case !c.valid.within(c.attestation.valid):
		return errors.New("it outlasts the key that signed it")
	}
	if err := c.valid.check(now); err != nil {
		return fmt.Errorf("it %w", err)
	}
	return nil
}
