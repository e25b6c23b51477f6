//go:build cgo

package keys

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/asn1"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/miekg/pkcs11"
)

// A token is a device behind a PKCS#11 library.
type token struct{ label, module, pinFile string }

// A tokenSession is logged in, and lasts for one operation.
type tokenSession struct {
	*pkcs11.Ctx
	handle pkcs11.SessionHandle
	info   pkcs11.TokenInfo
}

// do never finalises the library, whose state belongs to the whole process.
func (t token) do(operation func(*tokenSession) error) error {
	// Some libraries keep a session's state by thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	pin, err := os.ReadFile(strings.TrimPrefix(t.pinFile, "file:"))
	if err != nil {
		return fmt.Errorf("reading the PIN: %w", err)
	}
	s := &tokenSession{Ctx: pkcs11.New(t.module)}
	if s.Ctx == nil {
		return fmt.Errorf("%s cannot be loaded as a PKCS#11 library", t.module)
	}
	if err := s.Initialize(); err != nil && !errors.Is(err, pkcs11.Error(pkcs11.CKR_CRYPTOKI_ALREADY_INITIALIZED)) {
		return err
	}
	slots, err := s.GetSlotList(true)
	if err != nil {
		return err
	}
	for _, slot := range slots {
		if s.info, err = s.GetTokenInfo(slot); err != nil || s.info.Label != t.label {
			continue
		}
		if s.handle, err = s.OpenSession(slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION); err != nil {
			return err
		}
		err := s.Login(s.handle, pkcs11.CKU_USER, strings.TrimRight(string(pin), "\r\n"))
		if err == nil || errors.Is(err, pkcs11.Error(pkcs11.CKR_USER_ALREADY_LOGGED_IN)) {
			err = operation(s)
		}
		return errors.Join(err, s.CloseSession(s.handle))
	}
	return fmt.Errorf("no token has the label %q", t.label)
}

func attributes(name string, values map[uint]any) []*pkcs11.Attribute {
	list := []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_LABEL, name), pkcs11.NewAttribute(pkcs11.CKA_ID, name), pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true)}
	for kind, value := range values {
		list = append(list, pkcs11.NewAttribute(kind, value))
	}
	return list
}

func mechanism(kind uint, parameter any) []*pkcs11.Mechanism {
	return []*pkcs11.Mechanism{pkcs11.NewMechanism(kind, parameter)}
}

func (s *tokenSession) find(class uint, name string) (pkcs11.ObjectHandle, error) {
	if err := s.FindObjectsInit(s.handle, attributes(name, map[uint]any{pkcs11.CKA_CLASS: class})); err != nil {
		return 0, err
	}
	found, _, err := s.FindObjects(s.handle, 1)
	if err := errors.Join(err, s.FindObjectsFinal(s.handle)); err != nil {
		return 0, err
	}
	if len(found) == 0 {
		return 0, fmt.Errorf("the token has no key %s", name)
	}
	return found[0], nil
}

func (t token) Create(_ context.Context, useRSA bool) (string, error) {
	name := NewName()
	p256, _ := asn1.Marshal(asn1.ObjectIdentifier{1, 2, 840, 10045, 3, 1, 7}) // it is valid
	kind, public := uint(pkcs11.CKM_EC_KEY_PAIR_GEN), map[uint]any{pkcs11.CKA_EC_PARAMS: p256, pkcs11.CKA_VERIFY: true}
	if useRSA {
		kind, public = pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN, map[uint]any{pkcs11.CKA_MODULUS_BITS: RSABits, pkcs11.CKA_PUBLIC_EXPONENT: []byte{1, 0, 1}, pkcs11.CKA_VERIFY: true}
	}
	return name, t.do(func(s *tokenSession) error {
		_, _, err := s.GenerateKeyPair(s.handle, mechanism(kind, nil), attributes(name, public),
			attributes(name, map[uint]any{pkcs11.CKA_SIGN: true, pkcs11.CKA_PRIVATE: true, pkcs11.CKA_SENSITIVE: true, pkcs11.CKA_EXTRACTABLE: false}))
		return err
	})
}

func (s *tokenSession) publicKey(name string) (crypto.PublicKey, error) {
	object, err := s.find(pkcs11.CKO_PUBLIC_KEY, name)
	if err != nil {
		return nil, err
	}
	if values, err := s.GetAttributeValue(s.handle, object, []*pkcs11.Attribute{{Type: pkcs11.CKA_MODULUS}, {Type: pkcs11.CKA_PUBLIC_EXPONENT}}); err == nil && len(values[0].Value) > 0 {
		return RSAPublic(values[0].Value, values[1].Value), nil
	}
	values, err := s.GetAttributeValue(s.handle, object, []*pkcs11.Attribute{{Type: pkcs11.CKA_EC_POINT}})
	if err != nil {
		return nil, err
	}
	// The standard wraps the point in an octet string, and some devices do not.
	point := values[0].Value
	return ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point[max(len(point)-65, 0):])
}

func (t token) Open(_ context.Context, name string) (key *Key, err error) {
	err = t.do(func(s *tokenSession) error {
		public, err := s.publicKey(name)
		if err != nil {
			return err
		}
		software := ""
		if strings.Contains(strings.ToLower(s.info.ManufacturerID+s.info.Model), "softhsm") {
			software = "the key is in SoftHSM"
		}
		key, err = RemoteKey(public, software, func(_ context.Context, digest []byte) ([]byte, error) { return t.sign(name, IsRSA(public), digest) })
		return err
	})
	return key, err
}

// digestInfo is what PKCS #1 puts before a SHA-256 digest.
const digestInfo = "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"

func (t token) sign(name string, useRSA bool, digest []byte) (signature []byte, err error) {
	kind := uint(pkcs11.CKM_ECDSA)
	if useRSA {
		kind, digest = pkcs11.CKM_RSA_PKCS, append([]byte(digestInfo), digest...)
	}
	if err := t.do(func(s *tokenSession) error {
		object, err := s.find(pkcs11.CKO_PRIVATE_KEY, name)
		if err == nil {
			err = s.SignInit(s.handle, mechanism(kind, nil), object)
		}
		if err == nil {
			signature, err = s.Sign(s.handle, digest)
		}
		return err
	}); err != nil || useRSA {
		return signature, err
	}
	return PairToASN1(signature)
}

const gcmNonce = 12

func (t token) Wrap(_ context.Context, secret []byte) (name string, box []byte, err error) {
	name, nonce := NewName(), make([]byte, gcmNonce)
	rand.Read(nonce)
	err = t.do(func(s *tokenSession) error {
		object, err := s.GenerateKey(s.handle, mechanism(pkcs11.CKM_AES_KEY_GEN, nil), attributes(name, map[uint]any{pkcs11.CKA_VALUE_LEN: 32,
			pkcs11.CKA_ENCRYPT: true, pkcs11.CKA_DECRYPT: true, pkcs11.CKA_PRIVATE: true, pkcs11.CKA_SENSITIVE: true, pkcs11.CKA_EXTRACTABLE: false}))
		if err != nil {
			return err
		}
		gcm := pkcs11.NewGCMParams(nonce, nil, 128)
		defer gcm.Free()
		if err := s.EncryptInit(s.handle, mechanism(pkcs11.CKM_AES_GCM, gcm), object); err != nil {
			return err
		}
		sealed, err := s.Encrypt(s.handle, secret)
		box = append(gcm.IV(), sealed...) // some devices choose their own
		return err
	})
	return name, box, err
}

func (t token) Unwrap(_ context.Context, name string, box []byte) (secret []byte, err error) {
	if len(box) <= gcmNonce {
		return nil, errors.New("the wrapped key is damaged")
	}
	err = t.do(func(s *tokenSession) error {
		object, err := s.find(pkcs11.CKO_SECRET_KEY, name)
		if err != nil {
			return err
		}
		gcm := pkcs11.NewGCMParams(box[:gcmNonce], nil, 128)
		defer gcm.Free()
		if err = s.DecryptInit(s.handle, mechanism(pkcs11.CKM_AES_GCM, gcm), object); err == nil {
			secret, err = s.Decrypt(s.handle, box[gcmNonce:])
		}
		return err
	})
	return secret, err
}
