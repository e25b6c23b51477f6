package tpm

import (
	"crypto"
	"encoding/asn1"
	"errors"
	"math/big"

	"github.com/google/go-tpm/tpm2"
)

// ErrNotHeld says that a TPM cannot load a key that it should hold.
var ErrNotHeld = errors.New("it does not hold this key: it has been cleared, or is another TPM")

// A Blob is a key or a secret, encrypted so that only the TPM that made it can use it.
type Blob struct {
	Public  []byte `json:"public"`
	Private []byte `json:"private"`
}

// PublicKey returns that of a signing key.
func (b *Blob) PublicKey() (crypto.PublicKey, error) {
	area, err := tpm2.Unmarshal[tpm2.TPMTPublic](b.Public)
	if err != nil {
		return nil, err
	}
	return tpm2.Pub(*area)
}

func inside() tpm2.TPMAObject {
	return tpm2.TPMAObject{FixedTPM: true, FixedParent: true, UserWithAuth: true, NoDA: true}
}

// SigningTemplate describes a P-256 key that is made in the TPM and cannot leave it.
func SigningTemplate() tpm2.TPMTPublic {
	attributes := inside()
	attributes.SensitiveDataOrigin, attributes.SignEncrypt = true, true
	return tpm2.TPMTPublic{Type: tpm2.TPMAlgECC, NameAlg: tpm2.TPMAlgSHA256, ObjectAttributes: attributes,
		Parameters: tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{CurveID: tpm2.TPMECCNistP256, Scheme: tpm2.TPMTECCScheme{
			Scheme: tpm2.TPMAlgECDSA, Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgECDSA, &tpm2.TPMSSigSchemeECDSA{HashAlg: tpm2.TPMAlgSHA256}),
		}})}
}

// RSATemplate is SigningTemplate for an RSA key that signs with PKCS #1 v1.5.
func RSATemplate(bits tpm2.TPMKeyBits) tpm2.TPMTPublic {
	template := SigningTemplate()
	template.Type, template.Parameters = tpm2.TPMAlgRSA, tpm2.NewTPMUPublicParms(tpm2.TPMAlgRSA, &tpm2.TPMSRSAParms{KeyBits: bits, Scheme: tpm2.TPMTRSAScheme{
		Scheme: tpm2.TPMAlgRSASSA, Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgRSASSA, &tpm2.TPMSSigSchemeRSASSA{HashAlg: tpm2.TPMAlgSHA256}),
	}})
	return template
}

func (s *session) storageKey() (*object, error) {
	return s.primary(tpm2.TPMRHOwner, tpm2.ECCSRKTemplate)
}

// private returns a session that hides a parameter from whoever listens on the TPM's bus.
func private(storage *object, encryption tpm2.AuthOption) (tpm2.Session, error) {
	public, err := storage.public.Contents()
	if err != nil {
		return nil, err
	}
	return tpm2.HMAC(tpm2.TPMAlgSHA256, 16, encryption, tpm2.Salted(storage.Handle, *public)), nil
}

// Create makes a key.
func (d Device) Create(template tpm2.TPMTPublic) (*Blob, error) { return d.create(template, nil) }

// Seal encrypts a secret of at most 128 bytes.
func (d Device) Seal(secret []byte) (*Blob, error) {
	return d.create(tpm2.TPMTPublic{Type: tpm2.TPMAlgKeyedHash, NameAlg: tpm2.TPMAlgSHA256, ObjectAttributes: inside()}, secret)
}

func (d Device) create(template tpm2.TPMTPublic, secret []byte) (b *Blob, err error) {
	err = d.do(func(s *session) error {
		storage, err := s.storageKey()
		if err != nil {
			return err
		}
		auth, err := private(storage, tpm2.AESEncryption(128, tpm2.EncryptIn))
		if err != nil {
			return err
		}
		reply, err := tpm2.Create{
			ParentHandle: tpm2.AuthHandle{Handle: storage.Handle, Name: storage.Name, Auth: auth}, InPublic: tpm2.New2B(template),
			InSensitive: tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{Data: tpm2.NewTPMUSensitiveCreate(&tpm2.TPM2BSensitiveData{Buffer: secret})}},
		}.Execute(s)
		if err == nil {
			b = &Blob{reply.OutPublic.Bytes(), reply.OutPrivate.Buffer}
		}
		return err
	})
	return b, err
}

// load leaves both the key and its parent loaded.
func (s *session) load(b *Blob) (key tpm2.NamedHandle, storage *object, err error) {
	if storage, err = s.storageKey(); err != nil {
		return key, nil, err
	}
	reply, err := tpm2.Load{ParentHandle: storage.NamedHandle, InPublic: tpm2.BytesAs2B[tpm2.TPMTPublic](b.Public), InPrivate: tpm2.TPM2BPrivate{Buffer: b.Private}}.Execute(s)
	if errors.Is(err, tpm2.TPMRCIntegrity) {
		return key, nil, ErrNotHeld
	} else if err != nil {
		return key, nil, err
	}
	s.handles = append(s.handles, reply.ObjectHandle)
	return tpm2.NamedHandle{Handle: reply.ObjectHandle, Name: reply.Name}, storage, nil
}

// Holds returns nil if d can use b.
func (d Device) Holds(b *Blob) error {
	return d.do(func(s *session) error {
		_, _, err := s.load(b)
		return err
	})
}

// Sign signs a SHA-256 digest. The signature of a P-256 key is in ASN.1.
func (d Device) Sign(b *Blob, digest []byte) (signature []byte, err error) {
	err = d.do(func(s *session) error {
		key, _, err := s.load(b)
		if err != nil {
			return err
		}
		reply, err := tpm2.Sign{KeyHandle: key, Digest: tpm2.TPM2BDigest{Buffer: digest},
			Validation: tpm2.TPMTTKHashCheck{Tag: tpm2.TPMSTHashCheck, Hierarchy: tpm2.TPMRHNull}}.Execute(s)
		if err != nil {
			return err
		}
		if whole, err := reply.Signature.Signature.RSASSA(); err == nil {
			signature = whole.Sig.Buffer
			return nil
		}
		pair, err := reply.Signature.Signature.ECDSA()
		if err == nil {
			signature, err = asn1.Marshal([]*big.Int{new(big.Int).SetBytes(pair.SignatureR.Buffer), new(big.Int).SetBytes(pair.SignatureS.Buffer)})
		}
		return err
	})
	return signature, err
}

// Unseal is the inverse of Seal.
func (d Device) Unseal(b *Blob) (secret []byte, err error) {
	err = d.do(func(s *session) error {
		item, storage, err := s.load(b)
		if err != nil {
			return err
		}
		auth, err := private(storage, tpm2.AESEncryption(128, tpm2.EncryptOut))
		if err != nil {
			return err
		}
		reply, err := tpm2.Unseal{ItemHandle: tpm2.AuthHandle{Handle: item.Handle, Name: item.Name, Auth: auth}}.Execute(s)
		if err == nil {
			secret = reply.OutData.Buffer
		}
		return err
	})
	return secret, err
}
