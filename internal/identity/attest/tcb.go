package attest

import (
	"bytes"
	"crypto/x509"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
)

// This file judges an Intel platform by Intel's signed collateral.

const (
	upToDate = "UpToDate"
	noLevel  = "NoMatchingLevel"
)

// WaivableStatuses are the statuses short of UpToDate that a policy may accept, best first.
func WaivableStatuses() []string {
	return []string{"SWHardeningNeeded", "ConfigurationNeeded", "ConfigurationAndSWHardeningNeeded"}
}

// badness orders statuses. A status that is not known is the worst.
func badness(status string) int {
	neverWaived := []string{"OutOfDate", "OutOfDateConfigurationNeeded", "Revoked"}
	order := slices.Concat([]string{upToDate}, WaivableStatuses(), neverWaived)
	if i := slices.Index(order, status); i >= 0 {
		return i
	}
	return len(order)
}

type dcapClaims struct {
	status     string
	advisories []string
	evaluation int
	svn        int // an enclave's own security version
}

type hexBytes []byte

func (h *hexBytes) UnmarshalText(digits []byte) (err error) {
	*h, err = hex.DecodeString(string(digits))
	return err
}

type component struct {
	SVN int `json:"svn"`
}

type tcbLevel struct {
	TCB struct {
		CPU []component `json:"sgxtcbcomponents"`
		TDX []component `json:"tdxtcbcomponents"`
		PCE int         `json:"pcesvn"`
		SVN int         `json:"isvsvn"`
	} `json:"tcb"`
	Status     string   `json:"tcbStatus"`
	Advisories []string `json:"advisoryIDs"`
}

// A signedCode is a piece of Intel's own code: the quoting enclave, or a TDX module.
type signedCode struct {
	ID             string     `json:"id"`
	Signer         hexBytes   `json:"mrsigner"`
	Attributes     hexBytes   `json:"attributes"`
	AttributesMask hexBytes   `json:"attributesMask"`
	Levels         []tcbLevel `json:"tcbLevels"`
}

// A collateral has the fields of both TCB info and a quoting enclave's identity.
type collateral struct {
	signedCode
	Issued     time.Time `json:"issueDate"`
	NextUpdate time.Time `json:"nextUpdate"`
	Evaluation int       `json:"tcbEvaluationDataNumber"`

	FMSPC   hexBytes     `json:"fmspc"`
	PCEID   hexBytes     `json:"pceId"`
	Module  signedCode   `json:"tdxModule"`
	Modules []signedCode `json:"tdxModuleIdentities"`

	Product  uint16   `json:"isvprodid"`
	Misc     hexBytes `json:"miscselect"`
	MiscMask hexBytes `json:"miscselectMask"`
}

func (c *check) collateral(file, member, id string, signer *x509.Certificate) (*collateral, *Objection) {
	var outer map[string]jsontext.Value
	var signature hexBytes
	if codec.Unmarshal(c.files[file], &outer) != nil || codec.Unmarshal(outer["signature"], &signature) != nil {
		return nil, object(Malformed, "%s is not Intel's signed JSON", file)
	}
	if !signedBy(signer.PublicKey, outer[member], signature) {
		return nil, object(Signature, "%s was not signed by the TCB signing key: it must not be reformatted", file)
	}
	inner := new(collateral)
	if codec.UnmarshalLoose(outer[member], inner) != nil || inner.ID != id {
		return nil, object(Malformed, "%s is not that of %s", file, id)
	}
	return inner, c.within(file, inner.Issued, inner.NextUpdate)
}

func masked(value, mask, want []byte) bool {
	if len(mask) != len(value) || len(want) != len(value) {
		return false
	}
	for i := range value {
		if value[i]&mask[i] != want[i] {
			return false
		}
	}
	return true
}

func (s *signedCode) is(signer, attributes []byte) bool {
	return bytes.Equal(s.Signer, signer) && masked(attributes, s.AttributesMask, s.Attributes)
}

// first returns the first level that is reached. Intel lists the highest first.
func first(levels []tcbLevel, reached func(tcbLevel) bool) tcbLevel {
	if i := slices.IndexFunc(levels, reached); i >= 0 {
		return levels[i]
	}
	return tcbLevel{Status: noLevel}
}

func (s *signedCode) level(svn int) tcbLevel {
	return first(s.Levels, func(l tcbLevel) bool { return l.TCB.SVN <= svn })
}

// reaches reports whether each of sixteen components, from skip on, is at its level.
func reaches[T int | byte](have []T, level []component, skip int) bool {
	if len(level) != 16 {
		return false
	}
	for i := skip; i < len(level); i++ {
		if int(have[i]) < level[i].SVN {
			return false
		}
	}
	return true
}

// module returns the identity of a version of the TDX module. If Intel lists none, the result matches no module.
func (info *collateral) module(version byte) signedCode {
	for _, m := range info.Modules {
		if strings.EqualFold(m.ID, fmt.Sprintf("TDX_%02x", version)) {
			return m
		}
	}
	return signedCode{}
}

func (c *check) judgeTCB(q *dcapQuote, signer *x509.Certificate) *Objection {
	p, o := readPlatform(q.chain[0])
	if o != nil {
		return o
	}
	info, o := c.collateral(TCBInfo, "tcbInfo", strings.ToUpper(string(c.Kind)), signer)
	if o != nil {
		return o
	}
	qe, o := c.collateral(QEIdentity, "enclaveIdentity", map[Kind]string{SGX: "QE", TDX: "TD_QE"}[c.Kind], signer)
	if o != nil {
		return o
	}
	if !bytes.Equal(info.FMSPC, p.fmspc) || !bytes.Equal(info.PCEID, p.pceID) {
		return object(Malformed, "%s is for another model of platform than %x", TCBInfo, p.fmspc)
	}

	misc := binary.BigEndian.AppendUint32(nil, binary.LittleEndian.Uint32(q.qeReport[16:]))
	isIntels := qe.is(q.qeReport[128:160], q.qeReport[48:64]) &&
		masked(misc, qe.MiscMask, qe.Misc) &&
		binary.LittleEndian.Uint16(q.qeReport[256:]) == qe.Product
	if !isIntels {
		return object(Signature, "the quoting enclave is not Intel's")
	}
	levels := []tcbLevel{qe.level(int(binary.LittleEndian.Uint16(q.qeReport[258:])))}
	c.Details["qe_status"] = levels[0].Status

	skip := 0
	if q.tdx {
		module := info.Module
		if version := q.body[1]; version != 0 {
			// The first two bytes are then the module's own versions, and are judged by the module's levels.
			skip = 2
			module = info.module(version)
			levels = append(levels, module.level(int(q.body[0])))
			c.Details["tdx_module_status"] = levels[1].Status
		}
		if !module.is(q.body[64:112], q.body[112:120]) {
			return object(Signature, "the TDX module is not one that Intel lists")
		}
	}
	levels = slices.Insert(levels, 0, first(info.Levels, func(l tcbLevel) bool {
		return reaches(p.components, l.TCB.CPU, 0) &&
			l.TCB.PCE <= p.components[16] &&
			(!q.tdx || reaches(q.body, l.TCB.TDX, skip))
	}))

	// The worst of platform, quoting enclave and module decides.
	d := &dcapClaims{status: upToDate, advisories: []string{}, evaluation: min(info.Evaluation, qe.Evaluation)}
	for _, l := range levels {
		if badness(l.Status) > badness(d.status) {
			d.status = l.Status
		}
		for _, id := range l.Advisories {
			if !slices.Contains(d.advisories, id) {
				d.advisories = append(d.advisories, id)
			}
		}
	}
	c.dcap = d
	maps.Copy(c.Details, map[string]any{
		"tcb_status":                 d.status,
		"advisory_ids":               d.advisories,
		"tcb_evaluation_data_number": d.evaluation,
		"fmspc":                      hex.EncodeToString(p.fmspc),
	})
	return nil
}
