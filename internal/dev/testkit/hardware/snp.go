package hardware

import (
	"bytes"
	"cmp"
	"crypto/elliptic"
	"crypto/sha512"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/binary"
	"slices"

	"github.com/google/go-sev-guest/kds"

	"github.com/behalf-iam/behalf/internal/identity/attest"
)

// An SNP is a guest on a chip of AMD's, whose firmware has the version 5 in each part.
type SNP struct {
	Root *Root
	// Image is each byte of the measurement.
	Image   byte
	Policy  uint64 // bits to add
	VMPL    byte
	Product string // the default is Milan

	VLEK, Provisional bool
	Revoked           bool // its intermediate certificate
	OtherChip         bool // than the certificate's
}

// Evidence returns a report with all that verifies it.
func (s SNP) Evidence(data []byte) *attest.Evidence {
	const version = 0x0505_0000_0000_0505
	report, chip := make([]byte, 1184), bytes.Repeat([]byte{7}, 64)
	report[0], report[0x30], report[0x34] = 2, s.VMPL, 1
	binary.LittleEndian.PutUint64(report[0x08:], 0x30000|s.Policy)
	for _, offset := range []int{0x38, 0x180, 0x1e0} { // current, reported and committed
		binary.LittleEndian.PutUint64(report[offset:], version)
	}
	copy(report[0x50:0x90], data)
	copy(report[0x90:], bytes.Repeat([]byte{s.Image}, 48))
	copy(report[0x1a0:], chip)
	if s.Provisional {
		report[0x1e0]--
	}
	if s.OtherChip {
		report[0x1a0]++
	}

	file, extensions := attest.VCEK, []pkix.Extension{{Id: kds.OidHwid, Value: chip}}
	if s.VLEK {
		file, report[0x48], extensions[0] = attest.VLEK, 1<<2, extension(kds.OidCspID, "cloud.test", "ia5")
	}
	extensions = append(extensions, extension(kds.OidProductName1, cmp.Or(s.Product, "Milan"), "ia5"))
	for value, ids := range map[int][]asn1.ObjectIdentifier{
		0: {kds.OidStructVersion, kds.OidSpl4, kds.OidSpl5, kds.OidSpl6, kds.OidSpl7},
		5: {kds.OidBlSpl, kds.OidTeeSpl, kds.OidSnpSpl, kds.OidUcodeSpl},
	} {
		for _, id := range ids {
			extensions = append(extensions, extension(id, value, ""))
		}
	}
	intermediate := s.Root.authority("SEV")
	signer, digest := intermediate.leaf(elliptic.P384(), file, extensions...), sha512.Sum384(report[:0x2a0])
	signature := signer.signDigest(digest[:])
	slices.Reverse(signature) // which makes each half little-endian, and swaps them
	copy(report[0x2a0:], signature[48:])
	copy(report[0x2a0+72:], signature[:48])
	return &attest.Evidence{Kind: attest.SNP, Files: map[string][]byte{attest.SNPReport: report, file: signer.Raw,
		attest.Intermediates: []byte(intermediate.PEM()), attest.AMDCRL: s.Root.list(s.Revoked, intermediate)}}
}
