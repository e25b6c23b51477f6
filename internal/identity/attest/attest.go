// Package attest verifies hardware evidence. It touches neither a device nor the
// network: a vendor's collateral is part of the evidence.
//
// There are three questions, asked apart because their answers mean different things:
//
//   - [Verifier.Authenticate]: did this hardware say this?
//   - [Claims.Answers]: did it say so just now, about this key?
//   - [Claims.Objections] and [Rules.Match]: is what it said acceptable?
//
// Only evidence that passes the first two says anything about an agent, and so
// only such evidence can show that an agent has drifted.
package attest

import (
	"bytes"
	"crypto"
	"crypto/hmac"
	"crypto/x509"
	"fmt"
	"slices"
	"time"
)

// A Kind is a sort of hardware, and of its evidence.
type Kind string

// The kinds.
const (
	TPM   Kind = "tpm"  // any TPM 2.0, trusted through its endorsement key
	VTPM  Kind = "vtpm" // Google's, or that of an Azure confidential VM
	Nitro Kind = "nitro"
	SNP   Kind = "sev-snp"
	TDX   Kind = "tdx"
	SGX   Kind = "sgx"
)

// Kinds names them all.
func Kinds() []string {
	return []string{string(TPM), string(VTPM), string(Nitro), string(SNP), string(TDX), string(SGX)}
}

// MaxSize bounds the files of one piece of evidence together, and MaxFiles their number.
const (
	MaxSize  = 512 << 10
	MaxFiles = 32
)

// Evidence is what hardware produced, with all that is needed to check it. Evidence is a set
// of named files so that it can be saved, and looked at, as a folder.
type Evidence struct {
	Kind  Kind              `json:"kind"`
	Files map[string][]byte `json:"files"`
}

// The files of evidence. A TPM's quotes add three for each bank: see [QuoteFiles].
const (
	NitroDocument = "document.cose"

	SNPReport = "report.bin"
	VCEK      = "vcek.der"
	VLEK      = "vlek.der"
	AMDCRL    = "amd_crl.der"
	HCLReport = "hcl_report.bin"

	DCAPQuote       = "quote.bin"
	TCBInfo         = "tcb_info.json"
	QEIdentity      = "qe_identity.json"
	TCBSigningChain = "tcb_signing_chain.pem"
	PCKCRL          = "pck_crl.der"
	RootCRL         = "root_ca_crl.der"

	EKCertificate    = "ek_cert.der"
	AKCertificate    = "ak_cert.der"
	AKPublic         = "ak_public.bin"
	Activated        = "activation.bin"
	KeyPublic        = "key_public.bin"
	Certification    = "certify.bin"
	CertificationSig = "certify.sig"
	EventLog         = "eventlog.bin"

	// Intermediates holds certificates that may help to reach a root.
	Intermediates = "intermediates.pem"
)

// An Objection is a reason to refuse evidence.
type Objection struct {
	Code   string `json:"code"`
	Detail string `json:"detail"`
}

func (o *Objection) Error() string { return o.Detail }

// The codes of evidence that is not authentic.
const (
	Malformed = "malformed"
	Missing   = "missing"
	Signature = "signature"
	Untrusted = "untrusted_root"
	Expired   = "expired"
	Revoked   = "revoked"
)

func object(code, format string, a ...any) *Objection {
	return &Objection{code, fmt.Sprintf(format, a...)}
}

// Claims are what authentic evidence says.
type Claims struct {
	Kind Kind
	// Measurements are by the names that a policy uses, in lower-case hexadecimal.
	Measurements map[string]string
	// Details is all that was read, for people.
	Details map[string]any
	// From and Until bound the time in which all of the evidence's certificates and collateral are valid.
	From, Until time.Time

	// Trusted is the root, and the certificates below it that the evidence lacks, in PEM.
	Trusted []byte
	// Vendor is the maker to whose own root the evidence leads, or is empty for any other root.
	Vendor string
	// Simulator names the known simulator that made the evidence, if a simulator did.
	Simulator string
	// Confidential says that the hardware measured the code, and shields its memory.
	Confidential bool

	// always are the objections that no policy can waive.
	always []*Objection
	bound  []byte // where the hardware put the binding
	nitro  *nitroDocument
	snp    *snpClaims
	dcap   *dcapClaims
	tpm    *tpmClaims
}

// A Verifier authenticates evidence.
type Verifier struct {
	Roots *Roots
	Now   time.Time
	// TestRoot counts as any vendor's root, in a test binary and nowhere else.
	TestRoot *x509.Certificate
}

// A check is one authentication under way.
type check struct {
	Verifier
	*Claims
	files map[string][]byte
}

// Authenticate checks signatures, chains, dates and revocation lists.
func (v Verifier) Authenticate(e *Evidence) (*Claims, *Objection) {
	size := 0
	for name, content := range e.Files {
		size += len(name) + len(content)
	}
	if size > MaxSize || len(e.Files) > MaxFiles {
		return nil, object(Malformed, "evidence is at most %d files and %d KiB", MaxFiles, MaxSize>>10)
	}

	claims := &Claims{Kind: e.Kind, Measurements: map[string]string{}, Details: map[string]any{}}
	c := &check{Verifier: v, Claims: claims, files: e.Files}
	var o *Objection
	switch e.Kind {
	case Nitro:
		o = c.authenticateNitro()
	case SNP:
		o = c.need(SNPReport)
		if o == nil {
			o = c.authenticateSNP(c.files[SNPReport], c.Details)
		}
	case SGX, TDX:
		o = c.authenticateDCAP()
	case TPM, VTPM:
		o = c.authenticateTPM()
	default:
		o = object(Malformed, "the evidence is of no known kind")
	}
	if o != nil {
		return nil, o
	}
	return c.Claims, nil
}

func (c *check) need(names ...string) *Objection {
	for _, name := range names {
		if len(c.files[name]) == 0 {
			return object(Missing, "the evidence lacks %s", name)
		}
	}
	return nil
}

// refuse notes an objection that no policy can waive, if the objection applies.
func (c *check) refuse(applies bool, code, format string, a ...any) {
	if applies {
		c.always = append(c.always, object(code, format, a...))
	}
}

// within requires the clock to lie in the life of something, and narrows the life of the claims to match.
func (c *check) within(what string, from, until time.Time) *Objection {
	if c.Now.Before(from) || c.Now.After(until) {
		return object(Expired, "%s is valid from %s to %s, and it is %s", what,
			from.UTC().Format(time.RFC3339), until.UTC().Format(time.RFC3339), c.Now.UTC().Format(time.RFC3339))
	}
	if from.After(c.From) {
		c.From = from.UTC()
	}
	if c.Until.IsZero() || until.Before(c.Until) {
		c.Until = until.UTC()
	}
	return nil
}

// A Challenge is what a verifier asked of the hardware.
type Challenge struct {
	Nonce []byte
	// Binding is 64 bytes that commit to the nonce, to Key and to the channel.
	Binding []byte
	Key     crypto.PublicKey
	// ActivationKey is what was given to [NewActivation].
	ActivationKey []byte
	// Activated takes it on trust that the activation succeeded. An auditor must do so,
	// because an activation proves nothing to a third party.
	Activated bool
}

// Verify returns the claims of e if it is authentic and answers ch, and otherwise only why not.
func (v Verifier) Verify(e *Evidence, ch Challenge) (*Claims, *Objection) {
	claims, o := v.Authenticate(e)
	if o == nil {
		o = claims.Answers(ch)
	}
	if o != nil {
		return nil, o
	}
	return claims, nil
}

// Answers returns why the claims are not the answer to ch, or nil.
func (c *Claims) Answers(ch Challenge) *Objection {
	want := ch.Binding
	if len(want) != 64 {
		return object("not_bound", "there is no challenge")
	}
	if c.tpm != nil {
		want = want[:32]
	}
	if !hmac.Equal(c.bound, want) {
		return object("not_bound", "the evidence was made for another challenge, key or channel")
	}
	if c.nitro != nil {
		spki, err := x509.MarshalPKIXPublicKey(ch.Key)
		if err != nil || !bytes.Equal(c.nitro.PublicKey, spki) || !bytes.Equal(c.nitro.Nonce, ch.Nonce) {
			return object("not_bound", "the document names another key or nonce")
		}
	}
	if c.tpm != nil {
		return c.tpm.answers(ch, c.Confidential)
	}
	return nil
}

func sameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}

func allZero(b []byte) bool { return !slices.ContainsFunc(b, func(x byte) bool { return x != 0 }) }
