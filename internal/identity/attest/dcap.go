package attest

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

const (
	intelVendorID = "939a7233f79c4ca9940a0db3957f0607"
	sgxBodySize   = 384
	tdxBodySize   = 584
)

// A dcapQuote is an SGX or TDX quote, split into its parts.
type dcapQuote struct {
	version               int
	tdx                   bool
	body, signed          []byte
	signature, key        []byte
	qeReport, qeSignature []byte
	auth                  []byte
	chain                 []*x509.Certificate
	trailing              int
}

// A littleReader reads little-endian fields. Once input runs short it gives
// nothing, and ok stays false.
type littleReader struct {
	cryptobyte.String
	ok bool
}

func (r *littleReader) take(n int) (b []byte) {
	r.ok = r.ok && r.ReadBytes(&b, n)
	return b
}

func (r *littleReader) number(size int) (n int) {
	for i, b := range r.take(size) {
		n |= int(b) << (8 * i)
	}
	return n
}

// section reads a length of four bytes, and then that many bytes.
func (r *littleReader) section() *littleReader {
	b := r.take(r.number(4))
	return &littleReader{b, r.ok}
}

func parseDCAP(raw []byte) (*dcapQuote, *Objection) {
	r := &littleReader{raw, true}
	q := &dcapQuote{version: r.number(2)}
	keyType := r.number(2)
	tee := r.number(4)
	r.take(4) // security versions, or reserved
	vendor := r.take(16)
	r.take(20) // user data

	q.tdx = tee == 0x81
	size := sgxBodySize
	if q.tdx {
		size = tdxBodySize
	}
	knownSGX := q.version == 3 && tee == 0
	knownTDX := (q.version == 4 || q.version == 5) && q.tdx
	ok := keyType == 2 && hex.EncodeToString(vendor) == intelVendorID && (knownSGX || knownTDX)
	if q.version == 5 {
		bodyType := r.number(2)
		declared := r.number(4)
		ok = ok && bodyType >= 2 && declared >= size
		size = declared
	}
	q.body = r.take(size)
	q.signed = raw[:len(raw)-len(r.String)]

	// Each section of certification data follows a number that gives its type.
	const qeReportData, pckChainData = 6, 5
	rest := r.section()
	q.signature = rest.take(64)
	q.key = rest.take(64)
	q.trailing = len(r.String)
	if q.version > 3 {
		dataType := rest.number(2)
		ok = ok && dataType == qeReportData
		rest = rest.section()
	}
	q.qeReport = rest.take(sgxBodySize)
	q.qeSignature = rest.take(64)
	q.auth = rest.take(rest.number(2))
	dataType := rest.number(2)
	ok = ok && dataType == pckChainData
	rest = rest.section()
	if !ok || !rest.ok {
		return nil, object(Malformed,
			"%s is not a quote of version 3 (SGX), 4 or 5 (TDX) with a certificate chain", DCAPQuote)
	}

	var err error
	q.chain, err = parseCertificates(rest.String, maxChain)
	if err != nil {
		return nil, object(Malformed, "the quote's certificate chain: %v", err)
	}
	return q, nil
}

func signedBy(key any, message, signature []byte) bool {
	digest := sha256.Sum256(message)
	return verifyRaw(key, digest[:], signature)
}

func (c *check) authenticateDCAP() *Objection {
	if o := c.need(DCAPQuote, TCBInfo, QEIdentity, TCBSigningChain, PCKCRL, RootCRL); o != nil {
		return o
	}
	q, o := parseDCAP(c.files[DCAPQuote])
	if o != nil {
		return o
	}
	if q.tdx != (c.Kind == TDX) {
		return object(Malformed, "the quote is not of the kind %s", c.Kind)
	}

	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), append([]byte{4}, q.key...))
	named := sha256.Sum256(slices.Concat(q.key, q.auth))
	switch {
	case err != nil || !signedBy(key, q.signed, q.signature):
		return object(Signature, "the quote was not signed by its attestation key")
	case !signedBy(q.chain[0].PublicKey, q.qeReport, q.qeSignature):
		return object(Signature, "the quoting enclave's report was not signed by the platform's key")
	case !bytes.Equal(q.qeReport[320:352], named[:]) || !allZero(q.qeReport[352:]):
		return object(Signature, "the quoting enclave did not vouch for this attestation key")
	}

	signer, o := c.intelChains(q)
	if o == nil {
		o = c.judgeTCB(q, signer)
	}
	if o != nil {
		return o
	}

	c.Confidential = true
	if q.tdx {
		c.readTD(q.body)
	} else {
		c.readEnclave(q.body)
	}
	maps.Copy(c.Details, map[string]any{
		"pck_issuer":         q.chain[0].Issuer.CommonName,
		"quote_version":      q.version,
		"report_data":        hex.EncodeToString(c.bound),
		"revocation_checked": true,
		"trailing_bytes":     q.trailing,
	})
	return nil
}

// intelChains checks the platform's certificate, and returns the certificate that signs collateral.
func (c *check) intelChains(q *dcapQuote) (*x509.Certificate, *Objection) {
	offered, err := parseCertificates(c.files[TCBSigningChain], maxChain)
	if err != nil {
		return nil, object(Malformed, "%s: %v", TCBSigningChain, err)
	}
	signing, o := c.chain("the TCB signing certificate", intel, offered[0])
	if o != nil {
		return nil, o
	}
	platform, o := c.chain("the platform's certificate", intel, q.chain[0], q.chain[1:]...)
	if o != nil {
		return nil, o
	}
	// The lengths keep a platform's own key from signing the collateral that judges the platform.
	if len(signing) != 2 || signing[0].IsCA || len(platform) != 3 || !platform[2].Equal(signing[1]) {
		return nil, object(Untrusted, "the platform and its collateral are not under one root, in Intel's form")
	}
	if o := c.notRevoked(RootCRL, platform[2], platform[1], signing[0]); o != nil {
		return nil, o
	}
	return signing[0], c.notRevoked(PCKCRL, platform[1], platform[0])
}

func (c *check) readEnclave(body []byte) {
	product := binary.LittleEndian.Uint16(body[256:])
	svn := binary.LittleEndian.Uint16(body[258:])
	c.Measurements["mrenclave"] = hex.EncodeToString(body[64:96])
	c.Measurements["mrsigner"] = hex.EncodeToString(body[128:160])
	c.Measurements["isv_prod_id"] = hex.EncodeToString(binary.BigEndian.AppendUint16(nil, product))

	debug := body[48]&2 != 0
	c.refuse(debug, "debug", "the enclave is in debug mode")
	c.bound = body[320:384]
	c.dcap.svn = int(svn)
	maps.Copy(c.Details, map[string]any{
		"debug":      debug,
		"attributes": hex.EncodeToString(body[48:64]),
		"measurements": map[string]any{
			"mrenclave":   c.Measurements["mrenclave"],
			"mrsigner":    c.Measurements["mrsigner"],
			"isv_prod_id": product,
			"isv_svn":     svn,
		},
	})
}

func (c *check) readTD(body []byte) {
	offsets := map[string]int{
		"mrseam": 16, "mrtd": 136, "mrconfigid": 184,
		"rtmr0": 328, "rtmr1": 376, "rtmr2": 424, "rtmr3": 472,
	}
	for name, offset := range offsets {
		c.Measurements[name] = hex.EncodeToString(body[offset : offset+48])
	}

	attributes := binary.LittleEndian.Uint64(body[120:])
	debug := attributes&0xff != 0
	c.refuse(debug, "debug", "the trust domain allows debugging or profiling")
	c.refuse(attributes&(1<<28) == 0, "sept_ve",
		"the trust domain lets its host inject faults: SEPT_VE_DISABLE is clear")
	c.bound = body[520:584]
	maps.Copy(c.Details, map[string]any{
		"debug":         debug,
		"measurements":  c.Measurements,
		"td_attributes": hex.EncodeToString(body[120:128]),
		"tee_tcb_svn":   hex.EncodeToString(body[:16]),
	})
}

// A platform is what Intel certifies of a machine.
type platform struct {
	fmspc, pceID []byte
	components   []int // the CPU's sixteen versions, then the PCE's version
}

func readPlatform(pck *x509.Certificate) (*platform, *Objection) {
	type field struct {
		ID    asn1.ObjectIdentifier
		Value asn1.RawValue
	}
	// Each level is a list of fields, told apart by the last number of their identifier.
	fields := func(der []byte) map[int]asn1.RawValue {
		var list []field
		_, _ = asn1.Unmarshal(der, &list) // what does not parse is missed below
		values := map[int]asn1.RawValue{}
		for _, f := range list {
			values[f.ID[len(f.ID)-1]] = f.Value
		}
		return values
	}
	for _, extension := range pck.Extensions {
		if !extension.Id.Equal(asn1.ObjectIdentifier{1, 2, 840, 113741, 1, 13, 1}) {
			continue
		}
		top := fields(extension.Value)
		p := &platform{fmspc: top[4].Bytes, pceID: top[3].Bytes}
		tcb := fields(top[2].FullBytes)
		for i := 1; i <= 17; i++ {
			var svn int
			if _, err := asn1.Unmarshal(tcb[i].FullBytes, &svn); err == nil {
				p.components = append(p.components, svn)
			}
		}
		if len(p.fmspc) == 6 && len(p.pceID) == 2 && len(p.components) == 17 {
			return p, nil
		}
	}
	return nil, object(Malformed, "the platform's certificate lacks Intel's extension")
}
