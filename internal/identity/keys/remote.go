package keys

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/asn1"
	"errors"
	"io"
	"math/big"
)

// A SignFunc has a holder sign a SHA-256 digest. A signature by a P-256 key is in ASN.1.
type SignFunc func(ctx context.Context, digest []byte) ([]byte, error)

// A remote is a P-256 or RSA key that is outside this process.
type remote struct {
	public crypto.PublicKey
	sign   SignFunc
}

// IsRSA reports whether a public key is an RSA key of at least [RSABits].
func IsRSA(public crypto.PublicKey) bool {
	key, ok := public.(*rsa.PublicKey)
	return ok && key.N.BitLen() >= RSABits
}

// RSAPublic returns the key with a modulus and an exponent that are big-endian.
func RSAPublic(n, e []byte) *rsa.PublicKey {
	return &rsa.PublicKey{N: new(big.Int).SetBytes(n), E: int(new(big.Int).SetBytes(e).Int64())}
}

// RemoteKey returns a key whose private half is outside this process. Each signature that sign
// returns is verified before it is used. software is as in [Key].
func RemoteKey(public crypto.PublicKey, software string, sign SignFunc) (*Key, error) {
	if p256, ok := public.(*ecdsa.PublicKey); !IsRSA(public) && (!ok || p256.Curve != elliptic.P256()) {
		return nil, errors.New("the key is neither a P-256 key nor an RSA key of at least 2048 bits")
	}
	return &Key{Signer: remote{public, sign}, Software: software}, nil
}

func (r remote) Public() crypto.PublicKey { return r.public }

func (r remote) Sign(_ io.Reader, digest []byte, options crypto.SignerOpts) ([]byte, error) {
	if options.HashFunc() != crypto.SHA256 {
		return nil, errors.New("a held key signs SHA-256 digests")
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	signature, err := r.sign(ctx, digest)
	// This also does the work of a checksum, and notices a service that has swapped the key.
	if err == nil && !r.verifies(digest, signature) {
		return nil, errors.New("the key holder returned a signature that does not verify")
	}
	return signature, err
}

func (r remote) verifies(digest, signature []byte) bool {
	switch public := r.public.(type) {
	case *rsa.PublicKey:
		return rsa.VerifyPKCS1v15(public, crypto.SHA256, digest, signature) == nil
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(public, digest, signature)
	}
	return false
}

// PairToASN1 turns a signature that is r and then s into ASN.1.
func PairToASN1(pair []byte) ([]byte, error) {
	r := new(big.Int).SetBytes(pair[:len(pair)/2])
	s := new(big.Int).SetBytes(pair[len(pair)/2:])
	return asn1.Marshal([]*big.Int{r, s})
}
