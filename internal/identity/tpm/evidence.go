package tpm

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/identity/attest"
)

// Where TPMs keep what their makers put in them.
const (
	rsaEKCertificate = 0x01c00002
	eccEKCertificate = 0x01c0000a
	rsaEK            = 0x81010001

	googleAKCertificate = 0x01c10002 // the ECC one, which is quicker to derive
	googleAKTemplate    = 0x01c10003

	azureReport = 0x01400001
	azureAK     = 0x81000003
)

// quoted is the number of PCRs in a quote. Software can reset those after them.
const quoted = 16

// ownAK derives the attestation key. It is in the endorsement hierarchy, where the
// TPM does not disguise its firmware's version.
func (s *session) ownAK() (*object, error) {
	template := SigningTemplate()
	template.ObjectAttributes.Restricted = true
	return s.primary(tpm2.TPMRHEndorsement, template)
}

// ekCertificate prefers the ECC key, which is quicker to derive.
func (s *session) ekCertificate() (der []byte, template tpm2.TPMTPublic, err error) {
	template = tpm2.ECCEKTemplate
	if der, err = s.readIndex(eccEKCertificate); der == nil && err == nil {
		template = tpm2.RSAEKTemplate
		der, err = s.readIndex(rsaEKCertificate)
	}
	if der == nil && err == nil {
		err = errors.New("it has no endorsement certificate, so nothing can show that it is a TPM")
	}
	return der, template, err
}

// Endorsement returns what a verifier needs to challenge the TPM.
func (d Device) Endorsement() (*attest.Endorsement, error) {
	e := new(attest.Endorsement)
	return e, d.do(func(s *session) error {
		ak, err := s.ownAK()
		if err == nil {
			e.AKPublic = ak.public.Bytes()
			e.EKCertificate, _, err = s.ekCertificate()
		}
		return err
	})
}

func (s *session) endorsementKey() (*object, error) {
	der, template, err := s.ekCertificate()
	if err != nil {
		return nil, err
	}
	certificate, err := attest.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	if kept, err := s.persistent(rsaEK); err == nil {
		public, _ := (&Blob{Public: kept.public.Bytes()}).PublicKey() // or else it is not the one
		if key, ok := public.(interface{ Equal(crypto.PublicKey) bool }); ok && key.Equal(certificate.PublicKey) {
			return kept, nil
		}
	}
	return s.primary(tpm2.TPMRHEndorsement, template)
}

// Activate opens a verifier's challenge to the endorsement.
func (d Device) Activate(a *attest.Activation) (secret []byte, err error) {
	err = d.do(func(s *session) error {
		ak, err := s.ownAK()
		if err != nil {
			return err
		}
		ek, err := s.endorsementKey()
		if err != nil {
			return err
		}
		auth := tpm2.Policy(tpm2.TPMAlgSHA256, 16, func(t transport.TPM, handle tpm2.TPMISHPolicy, nonce tpm2.TPM2BNonce) error {
			_, err := tpm2.PolicySecret{AuthHandle: tpm2.TPMRHEndorsement, PolicySession: handle, NonceTPM: nonce}.Execute(t)
			return err
		})
		reply, err := tpm2.ActivateCredential{ActivateHandle: ak.NamedHandle, KeyHandle: tpm2.AuthHandle{Handle: ek.Handle, Name: ek.Name, Auth: auth},
			CredentialBlob: tpm2.TPM2BIDObject{Buffer: a.Credential}, Secret: tpm2.TPM2BEncryptedSecret{Buffer: a.Seed}}.Execute(s)
		if err == nil {
			secret = reply.CertInfo.Buffer
		}
		return err
	})
	return secret, err
}

// attestationKey loads the key that kind calls for, and adds what vouches for it to files.
func (s *session) attestationKey(kind attest.Kind, files map[string][]byte) (*object, error) {
	if kind == attest.TPM {
		return s.ownAK()
	}
	if report, err := s.readIndex(azureReport); err != nil {
		return nil, err
	} else if report != nil {
		files[attest.HCLReport] = report
		return s.persistent(azureAK)
	}
	certificate, err := s.readIndex(googleAKCertificate)
	if err != nil {
		return nil, err
	}
	raw, err := s.readIndex(googleAKTemplate)
	if err != nil {
		return nil, err
	}
	template, err := tpm2.Unmarshal[tpm2.TPMTPublic](raw)
	if err != nil || certificate == nil {
		return nil, errors.New("it is neither Google's vTPM nor that of an Azure confidential VM")
	}
	files[attest.AKCertificate] = certificate
	return s.primary(tpm2.TPMRHEndorsement, *template)
}

// Attest returns the files of a quote, and of the certification of key unless that is nil.
func (d Device) Attest(kind attest.Kind, qualifying []byte, key *Blob) (map[string][]byte, error) {
	files := map[string][]byte{}
	return files, d.do(func(s *session) error {
		ak, err := s.attestationKey(kind, files)
		if err != nil {
			return err
		}
		files[attest.AKPublic] = ak.public.Bytes()
		if key != nil {
			loaded, _, err := s.load(key)
			if err != nil {
				return err
			}
			reply, err := tpm2.Certify{ObjectHandle: loaded, SignHandle: ak.NamedHandle, QualifyingData: tpm2.TPM2BData{Buffer: qualifying}}.Execute(s)
			if err != nil {
				return err
			}
			files[attest.KeyPublic], files[attest.Certification], files[attest.CertificationSig] = key.Public, reply.CertifyInfo.Bytes(), tpm2.Marshal(reply.Signature)
		}
		return s.quote(ak, qualifying, files)
	})
}

func selection(from, to int) tpm2.TPMLPCRSelection {
	var pcrs []uint
	for i := from; i < to; i++ {
		pcrs = append(pcrs, uint(i))
	}
	return tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{{Hash: tpm2.TPMAlgSHA256, PCRSelect: tpm2.PCClientCompatible.PCRs(pcrs...)}}}
}

func (s *session) quote(ak *object, qualifying []byte, files map[string][]byte) error {
	// The kernel may extend a PCR between the reading and the quote.
	for range 5 {
		values, all := map[int]string{}, sha256.New()
		for from := 0; from < quoted; from += 8 { // a TPM reads eight at a time
			reply, err := tpm2.PCRRead{PCRSelectionIn: selection(from, from+8)}.Execute(s)
			if err != nil {
				return err
			}
			if len(reply.PCRValues.Digests) != 8 {
				return errors.New("it has no SHA-256 bank: turn that on in the firmware's settings")
			}
			for i, value := range reply.PCRValues.Digests {
				values[from+i] = hex.EncodeToString(value.Buffer)
				all.Write(value.Buffer)
			}
		}
		reply, err := tpm2.Quote{SignHandle: ak.NamedHandle, QualifyingData: tpm2.TPM2BData{Buffer: qualifying}, PCRSelect: selection(0, quoted)}.Execute(s)
		if err != nil {
			return err
		}
		if bytes.HasSuffix(reply.Quoted.Bytes(), all.Sum(nil)) {
			quote, signature, pcrs := attest.QuoteFiles("sha256")
			files[quote], files[signature] = reply.Quoted.Bytes(), tpm2.Marshal(reply.Signature)
			files[pcrs], err = codec.Marshal(values)
			return err
		}
	}
	return errors.New("its PCRs keep changing")
}
