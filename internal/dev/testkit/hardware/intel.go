package hardware

import (
	"bytes"
	"cmp"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/identity/attest"
)

// An Intel is an SGX enclave or a TDX guest, on a platform whose components have the version 5.
type Intel struct {
	Root *Root
	Kind attest.Kind
	// Image is each byte of MRENCLAVE, or of MRTD and RTMR0 to 2.
	Image byte
	// Attributes are flipped in the first eight bytes of a production build's.
	Attributes uint64
	// The statuses of the platform, the quoting enclave and the TDX module. The default is UpToDate.
	Status, QEStatus, ModuleStatus string
	Advisories                     []string
	// Revoked is "platform", "issuer" or "signer": the certificate that a list names.
	Revoked string

	OtherQE, OtherModel bool // than the collateral's
	OwnCollateral       bool // it is signed by the platform's key
}

type object = map[string]any

func sized(kind uint16, parts ...[]byte) []byte {
	content := slices.Concat(parts...)
	return append(binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint16(nil, kind), uint32(len(content))), content...)
}

func (i Intel) signed(data []byte) []byte {
	header := make([]byte, 48)
	header[0], header[2] = 3, 2
	copy(header[12:], must.Get(hex.DecodeString("939a7233f79c4ca9940a0db3957f0607")))
	if i.Kind == attest.SGX {
		body := make([]byte, 384)
		binary.LittleEndian.PutUint64(body[48:], 5^i.Attributes)
		copy(body[64:], bytes.Repeat([]byte{i.Image}, 32))
		copy(body[320:], data)
		return append(header, body...)
	}
	body := make([]byte, 584)
	header[0], header[4] = 4, 0x81
	copy(body, bytes.Repeat([]byte{5}, 16))
	binary.LittleEndian.PutUint64(body[120:], 1<<28^i.Attributes)
	copy(body[136:], bytes.Repeat([]byte{i.Image}, 48))
	copy(body[328:], bytes.Repeat([]byte{i.Image}, 3*48))
	copy(body[520:], data)
	return append(header, body...)
}

func platformCertificate(issuer *Root) *Root {
	type field struct {
		ID    asn1.ObjectIdentifier
		Value any
	}
	id := func(rest ...int) asn1.ObjectIdentifier { return append([]int{1, 2, 840, 113741, 1, 13, 1}, rest...) }
	var tcb []field
	for n := range 17 {
		tcb = append(tcb, field{id(2, n+1), 5})
	}
	return issuer.leaf(elliptic.P256(), "PCK", extension(id(), []field{{id(2), tcb}, {id(3), []byte{0, 0}}, {id(4), []byte{1, 2, 3, 4, 5, 6}}}, ""))
}

// Evidence returns a quote with its collateral.
func (i Intel) Evidence(data []byte) *attest.Evidence {
	issuer := i.Root.authority("PCK Platform CA")
	platform, signer := platformCertificate(issuer), i.Root.leaf(elliptic.P256(), "TCB Signing")
	key := issuer.leaf(elliptic.P256(), "attestation key")
	point, qe, signed := must.Get(key.key.PublicKey.Bytes())[1:], make([]byte, 384), i.signed(data)
	named := sha256.Sum256(point)
	copy(qe[320:], named[:])
	if qe[258] = 5; i.OtherQE {
		qe[128] = 1
	}
	chain := platform.PEM() + issuer.PEM() + i.Root.PEM()
	certification := slices.Concat(qe, platform.sign(qe), []byte{0, 0}, sized(5, []byte(chain)))
	if i.Kind == attest.TDX {
		certification = sized(6, certification)
	}
	files := map[string][]byte{
		attest.DCAPQuote: append(signed, sized(0, key.sign(signed), point, certification)[2:]...),
		attest.PCKCRL:    issuer.list(i.Revoked == "platform", platform), attest.TCBSigningChain: []byte(signer.PEM() + i.Root.PEM()),
		attest.RootCRL: i.Root.list(i.Revoked == "issuer" || i.Revoked == "signer", map[string]*Root{"issuer": issuer, "signer": signer}[i.Revoked]),
	}
	if i.OwnCollateral {
		signer, files[attest.TCBSigningChain], files[attest.Intermediates] = platform, []byte(chain), []byte(issuer.PEM())
	}
	files[attest.TCBInfo], files[attest.QEIdentity] = i.collateral(signer)
	return &attest.Evidence{Kind: i.Kind, Files: files}
}

func (i Intel) collateral(signer *Root) (info, qe []byte) {
	// The first level is out of reach, so that a verifier must look further.
	levels := func(status string, advisories []string) (list []object) {
		for _, svn := range []int{6, 5} {
			components := slices.Repeat([]object{{"svn": svn}}, 16)
			list = append(list, object{"tcbStatus": "UpToDate", "tcb": object{"isvsvn": svn, "pcesvn": svn, "sgxtcbcomponents": components, "tdxtcbcomponents": components}})
		}
		list[1]["tcbStatus"], list[1]["advisoryIDs"] = cmp.Or(status, "UpToDate"), advisories
		return list
	}
	code := func(id string, signerSize, attributesSize int, status string) object {
		return object{"id": id, "mrsigner": strings.Repeat("00", signerSize), "tcbLevels": levels(status, nil),
			"attributes": strings.Repeat("00", attributesSize), "attributesMask": strings.Repeat("ff", attributesSize)}
	}
	sign := func(member string, content object) []byte {
		content["issueDate"], content["nextUpdate"] = validity()
		content["tcbEvaluationDataNumber"] = 17
		inner := must.Get(json.Marshal(content))
		return fmt.Appendf(nil, `{%q:%s,"signature":"%x"}`, member, inner, signer.sign(inner))
	}
	enclave := code(map[attest.Kind]string{attest.SGX: "QE", attest.TDX: "TD_QE"}[i.Kind], 32, 16, i.QEStatus)
	enclave["miscselect"], enclave["miscselectMask"] = "00000000", "ffffffff"
	platform := object{"id": strings.ToUpper(string(i.Kind)), "fmspc": "010203040506", "pceId": "0000",
		"tcbLevels": levels(i.Status, i.Advisories), "tdxModuleIdentities": []object{code("TDX_05", 48, 8, i.ModuleStatus)}}
	if i.OtherModel {
		platform["fmspc"] = "010203040507"
	}
	return sign("tcbInfo", platform), sign("enclaveIdentity", enclave)
}
