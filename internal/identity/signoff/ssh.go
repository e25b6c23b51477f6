package signoff

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"
)

// Namespace is the value of ssh-keygen's -n for a sign-off.
const Namespace = "behalf"

const maxSignature = 16 << 10

// ParseSSHKey reads a public key as it appears in authorized_keys, and refuses
// the kinds that cannot give a sound sign-off.
func ParseSSHKey(line string) (ssh.PublicKey, error) {
	key, _, options, rest, err := ssh.ParseAuthorizedKey([]byte(line))
	if err != nil || len(options) > 0 || len(bytes.TrimSpace(rest)) > 0 {
		return nil, errors.New("this is not one SSH public key: use the line in a .pub file, as in 'ssh-ed25519 AAAA...'")
	}
	return key, checkSSHKey(key)
}

func checkSSHKey(key ssh.PublicKey) error {
	switch key.Type() {
	case ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521,
		ssh.KeyAlgoSKED25519, ssh.KeyAlgoSKECDSA256:
		return nil
	case ssh.KeyAlgoRSA:
		if k, ok := cryptoKey(key).(*rsa.PublicKey); ok && k.N.BitLen() >= 2048 {
			return nil
		}
	}
	return fmt.Errorf(
		"this %s key is too weak or is a certificate: use Ed25519, ECDSA, a security key, or RSA of at least 2048 bits",
		key.Type())
}

// FormatSSHKey is the inverse of ParseSSHKey.
func FormatSSHKey(key ssh.PublicKey) string {
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
}

func cryptoKey(key ssh.PublicKey) crypto.PublicKey {
	if k, ok := key.(ssh.CryptoPublicKey); ok {
		return k.CryptoPublicKey()
	}
	return nil
}

func sameKey(a, b ssh.PublicKey) bool { return bytes.Equal(a.Marshal(), b.Marshal()) }

func isSecurityKey(key ssh.PublicKey) bool { return strings.HasPrefix(key.Type(), "sk-") }

func parseSSH(armored string) (*sshsig.Signature, error) {
	if len(armored) > maxSignature {
		return nil, errors.New("the SSH signature is too long")
	}
	sig, err := sshsig.Unarmor([]byte(armored))
	if err != nil {
		return nil, errors.New("the proof is not an SSH signature")
	}
	return sig, nil
}

func verifySSH(statement string, sig *sshsig.Signature) (presence bool, err error) {
	key := sig.PublicKey
	if isSecurityKey(key) {
		key = securityKey{key}
	}
	if sshsig.Verify(strings.NewReader(statement), sig, key, sig.HashAlgorithm, Namespace) != nil {
		return false, errors.New("the signature does not match the statement")
	}
	const userPresent = 1
	return isSecurityKey(key) && sig.Signature.Rest[0]&userPresent != 0, nil
}

// A securityKey verifies FIDO signatures whether or not the key was touched.
// x/crypto refuses signatures without a touch; we accept them, as ssh-keygen does,
// and record the difference for the matrix to judge.
type securityKey struct{ ssh.PublicKey }

func (k securityKey) Verify(data []byte, sig *ssh.Signature) error {
	var fields struct{ Type, Key, Application string }
	err := ssh.Unmarshal(k.Marshal(), &fields)
	if k.Type() == ssh.KeyAlgoSKECDSA256 {
		var ec struct{ Type, Curve, Key, Application string }
		err = ssh.Unmarshal(k.Marshal(), &ec)
		fields.Application = ec.Application
	}
	// Rest is a byte of flags and a counter of four.
	if err != nil || sig.Format != k.Type() || len(sig.Rest) != 5 {
		return errors.New("malformed security key signature")
	}

	application := sha256.Sum256([]byte(fields.Application))
	message := sha256.Sum256(data)
	signed := slices.Concat(application[:], sig.Rest, message[:])
	ok := false
	switch key := cryptoKey(k.PublicKey).(type) {
	case ed25519.PublicKey:
		ok = ed25519.Verify(key, signed, sig.Blob)
	case *ecdsa.PublicKey:
		var v struct{ R, S *big.Int }
		digest := sha256.Sum256(signed)
		ok = ssh.Unmarshal(sig.Blob, &v) == nil && ecdsa.Verify(key, digest[:], v.R, v.S)
	}
	if !ok {
		return errors.New("wrong security key signature")
	}
	return nil
}
