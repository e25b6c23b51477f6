package attest

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"math/big"
	"strings"

	"github.com/google/go-tpm/tpm2"

	"github.com/behalf-iam/behalf/internal/base/codec"
)

// This file establishes that an attestation key is a TPM's, and that the TPM holds
// the identity key.

type tpmClaims struct {
	// trusted says that the attestation key is known to be in a TPM. For a key with
	// only an endorsement, that takes the answer to an activation.
	trusted     bool
	endorsement *Endorsement
	activated   []byte

	weak, secureBoot bool

	certified    *tpmKey // nil if no key was certified
	certifiedFor []byte
}

// A tpmKey is the public area of a key in a TPM.
type tpmKey struct {
	tpm2.TPMAObject
	public crypto.PublicKey
	name   []byte
}

func parseTPMKey(file string, raw []byte) (*tpmKey, *Objection) {
	area, err := tpm2.Unmarshal[tpm2.TPMTPublic](raw)
	if err != nil || area.NameAlg != tpm2.TPMAlgSHA256 {
		return nil, object(Malformed, "%s is not the public area of a key that is named by SHA-256", file)
	}
	public, err := tpm2.Pub(*area)
	rsaKey, isRSA := public.(*rsa.PublicKey)
	if err != nil || isRSA && rsaKey.Size() < 256 {
		return nil, object(Malformed, "%s is neither an RSA key of 2048 bits nor an elliptic one", file)
	}

	name := binary.BigEndian.AppendUint16(nil, uint16(area.NameAlg))
	name = append(name, sum(crypto.SHA256, raw)...)
	return &tpmKey{TPMAObject: area.ObjectAttributes, public: public, name: name}, nil
}

// staysInside reports whether the key was made in its TPM and cannot leave.
func (k *tpmKey) staysInside() bool { return k.FixedTPM && k.FixedParent && k.SensitiveDataOrigin }

func parseAK(raw []byte) (*tpmKey, *Objection) {
	ak, o := parseTPMKey(AKPublic, raw)
	if o == nil && (!ak.staysInside() || !ak.Restricted || !ak.SignEncrypt || ak.Decrypt) {
		return nil, object("untrusted_ak", "the attestation key can leave its TPM, or sign what the TPM did not say")
	}
	return ak, o
}

func (c *check) authenticateTPM() *Objection {
	c.tpm = new(tpmClaims)
	c.Details["debug"] = nil
	c.Details["ak_trusted_through"] = nil

	ak, o := c.attestationKey()
	if o != nil {
		return o
	}
	q, o := c.readQuotes(ak)
	if o != nil {
		return o
	}
	c.bound = q.ExtraData.Buffer
	c.Details["nonce"] = hex.EncodeToString(q.ExtraData.Buffer)

	// These are the dates that the reference code and libtpms report as their firmware.
	switch q.FirmwareVersion >> 32 {
	case 0x20170619, 0x20191023, 0x20240125:
		if c.Kind == TPM && c.Simulator == "" {
			c.Simulator = "a TPM simulator"
		}
	}

	if c.files[Certification] == nil {
		return nil
	}
	s, o := c.statement(Certification, c.files[CertificationSig], ak)
	if o != nil {
		return o
	}
	key, o := parseTPMKey(KeyPublic, c.files[KeyPublic])
	if o != nil {
		return o
	}
	info, err := s.Attested.Certify()
	if err != nil || s.hash == crypto.SHA1 || !bytes.Equal(info.Name.Buffer, key.name) {
		return object(Signature, "the TPM did not certify the key in %s", KeyPublic)
	}
	c.tpm.certified = key
	c.tpm.certifiedFor = s.ExtraData.Buffer
	return nil
}

func (c *check) attestationKey() (crypto.PublicKey, *Objection) {
	if c.Kind == VTPM && c.files[HCLReport] != nil {
		return c.azureKey()
	}
	if o := c.need(AKPublic); o != nil {
		return nil, o
	}
	ak, o := parseAK(c.files[AKPublic])
	switch {
	case o != nil:
	case c.Kind == TPM:
		o = c.endorse()
	case c.files[AKCertificate] != nil:
		o = c.googleKey(ak)
	}
	if o != nil {
		return nil, o
	}
	return ak.public, nil
}

func (c *check) endorse() *Objection {
	ek, o := c.certificate(EKCertificate)
	if o != nil {
		return o
	}
	if _, o := c.chain("the endorsement certificate", google, ek); o != nil {
		return o
	}

	var names []byte
	for _, extension := range ek.Extensions {
		if isAltName(extension.Id) {
			names = extension.Value
		}
	}
	// Under a root that also issues other certificates, only a TPM's certificate may serve.
	const manufacturerOID = "\x06\x05\x67\x81\x05\x02\x01"
	if !bytes.Contains(names, []byte(manufacturerOID)) {
		return object(Malformed, "%s names no maker of TPMs", EKCertificate)
	}
	if strings.Contains(strings.ToLower(string(names)+ek.Issuer.String()), "swtpm") {
		c.Simulator = "swtpm"
	}

	c.tpm.endorsement = &Endorsement{EKCertificate: c.files[EKCertificate], AKPublic: c.files[AKPublic]}
	c.tpm.activated = c.files[Activated]
	c.Details["ak_trusted_through"] = "activation, which only an admission can check"
	return nil
}

func (c *check) googleKey(ak *tpmKey) *Objection {
	certificate, o := c.certificate(AKCertificate)
	if o != nil {
		return o
	}
	if !sameKey(certificate.PublicKey, ak.public) || certificate.KeyUsage&x509.KeyUsageDigitalSignature == 0 {
		return object(Signature, "%s is not that of the attestation key", AKCertificate)
	}
	_, o = c.chain("the attestation key's certificate", google, certificate)
	c.tpm.trusted = true
	c.Details["ak_trusted_through"] = "certificate"
	return o
}

// An HCL report holds a SEV-SNP report, and then the JSON whose hash is in the SEV-SNP report.
const (
	hclReportStart = 32
	hclReportEnd   = 1216
	hclClaimsStart = 1236
)

// hclClaims returns the JSON of an HCL report. The four bytes before the JSON give its length.
func hclClaims(raw []byte) (text []byte, whole bool) {
	if len(raw) < hclClaimsStart {
		return nil, false
	}
	length := binary.LittleEndian.Uint32(raw[hclClaimsStart-4:])
	if int64(length) > int64(len(raw)-hclClaimsStart) {
		return nil, false
	}
	return raw[hclClaimsStart:][:length], true
}

func (c *check) azureKey() (crypto.PublicKey, *Objection) {
	raw := c.files[HCLReport]
	text, whole := hclClaims(raw)
	if !whole {
		return nil, object(Malformed, "%s is cut short", HCLReport)
	}
	details := map[string]any{}
	if o := c.authenticateSNP(raw[hclReportStart:hclReportEnd], details); o != nil {
		return nil, o
	}
	if !bytes.HasPrefix(c.bound, sum(crypto.SHA256, text)) {
		return nil, object(Signature, "the SEV-SNP report is not of the claims in %s", HCLReport)
	}

	var claims struct {
		Keys []struct {
			ID       string `json:"kid"`
			Modulus  string `json:"n"`
			Exponent string `json:"e"`
		} `json:"keys"`
		Machine struct {
			SecureBoot bool `json:"secure-boot"`
		} `json:"vm-configuration"`
	}
	_ = codec.UnmarshalLoose(text, &claims) // claims that do not parse name no key
	for _, key := range claims.Keys {
		n, err := base64.RawURLEncoding.DecodeString(key.Modulus)
		if key.ID == "HCLAkPub" && key.Exponent == "AQAB" && err == nil && len(n) >= 256 {
			c.tpm.trusted = true
			c.tpm.secureBoot = claims.Machine.SecureBoot
			c.Details["ak_trusted_through"] = "sev-snp report"
			c.Details["snp"] = details
			return &rsa.PublicKey{N: new(big.Int).SetBytes(n), E: 65537}, nil
		}
	}
	return nil, object(Malformed, "%s names no attestation key", HCLReport)
}

// An Endorsement is the claim that an attestation key is in a certified TPM.
type Endorsement struct {
	EKCertificate []byte `json:"ek_certificate"`
	AKPublic      []byte `json:"ak_public"`
}

// An Activation is a secret that only a TPM with both keys of an Endorsement can open.
type Activation struct {
	Credential []byte `json:"credential"`
	Seed       []byte `json:"seed"`
}

// secret is derived, so that a verifier need remember only its key.
func (e *Endorsement) secret(key []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(sum(crypto.SHA256, e.EKCertificate))
	mac.Write(sum(crypto.SHA256, e.AKPublic))
	return mac.Sum(nil)
}

// NewActivation challenges an endorsement. The key is the verifier's own secret.
func NewActivation(key []byte, e *Endorsement) (*Activation, *Objection) {
	ak, o := parseAK(e.AKPublic)
	if o != nil {
		return nil, o
	}
	certificate, err := ParseCertificate(e.EKCertificate)
	if err != nil {
		return nil, object(Malformed, "the endorsement certificate: %v", err)
	}

	var area tpm2.TPMTPublic
	if ek, ok := certificate.PublicKey.(*rsa.PublicKey); ok && ek.Size() == 256 && ek.E == 65537 {
		area = tpm2.RSAEKTemplate
		area.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: ek.N.Bytes()})
	} else if ek, ok := certificate.PublicKey.(*ecdsa.PublicKey); ok && ek.Curve == elliptic.P256() {
		point, _ := ek.Bytes() // the certificate's parser has checked the point
		area = tpm2.ECCEKTemplate
		area.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{
			X: tpm2.TPM2BECCParameter{Buffer: point[1:33]},
			Y: tpm2.TPM2BECCParameter{Buffer: point[33:]},
		})
	}

	a := new(Activation)
	ek, err := tpm2.ImportEncapsulationKey(&area)
	if err == nil {
		a.Credential, a.Seed, err = tpm2.CreateCredential(rand.Reader, ek, ak.name, e.secret(key))
	}
	if err != nil {
		return nil, object("unsupported", "the endorsement key is neither RSA-2048 nor P-256")
	}
	return a, nil
}

// answersActivation reports whether the TPM opened the secret of an activation that was made under key.
func (t *tpmClaims) answersActivation(key []byte) bool {
	return len(key) > 0 && hmac.Equal(t.activated, t.endorsement.secret(key))
}

// answers is the TPM's part of [Claims.Answers]. In a confidential VM the key may be in memory.
func (t *tpmClaims) answers(ch Challenge, confidential bool) *Objection {
	if t.endorsement != nil && (ch.Activated || t.answersActivation(ch.ActivationKey)) {
		t.trusted = true
	}
	switch {
	case !t.trusted:
		return untrustedAK()
	case t.weak:
		return sha1Only()
	case confidential:
	case t.certified == nil || !sameKey(t.certified.public, ch.Key) || !bytes.Equal(t.certifiedFor, ch.Binding[:32]):
		return object("key_not_certified", "the TPM that made the quote did not certify the identity key")
	case !t.certified.staysInside():
		return object("exportable_key", "the identity key was made outside its TPM, or can leave it")
	}
	return nil
}

func untrustedAK() *Objection {
	return object("untrusted_ak", "nothing shows that the attestation key is in a TPM")
}

func sha1Only() *Objection {
	return object("sha1_only", "there is no quote of the SHA-256 bank that is signed with a strong hash")
}
