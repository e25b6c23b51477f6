package hardware

import (
	"encoding/pem"
	"os"

	"github.com/google/go-configfs-tsm/configfs/configfsi"
	"github.com/google/go-configfs-tsm/configfs/faketsm"
	"github.com/google/go-sev-guest/abi"
	"github.com/google/uuid"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/identity/attest"
)

// TSM returns the kernel's interface in a confidential VM. It keeps the vendor's
// collateral in a folder, as behalf attest refresh would.
func TSM(evidence func(data []byte) *attest.Evidence, collateral string) configfsi.Client {
	reports, made := faketsm.ReportV7(0), map[string]*attest.Evidence{}
	reports.ReadAttr = func(entry *faketsm.ReportEntry, attribute string) ([]byte, error) {
		data := entry.InAttrs["inblob"].Value
		e := made[string(data)]
		if e == nil {
			e = evidence(data)
			made[string(data)] = e
			Stock(collateral, e)
		}
		switch snp := e.Kind == attest.SNP; {
		case attribute == "provider" && snp:
			return []byte("sev_guest\n"), nil
		case attribute == "provider":
			return []byte("tdx_guest\n"), nil
		case attribute == "outblob" && snp:
			return e.Files[attest.SNPReport], nil
		case attribute == "outblob":
			return e.Files[attest.DCAPQuote], nil
		case attribute == "auxblob" && snp:
			intermediate, _ := pem.Decode(e.Files[attest.Intermediates])
			table := &abi.CertTable{Entries: []abi.CertTableEntry{{GUID: uuid.MustParse(abi.AskGUID), RawCert: intermediate.Bytes}}}
			for file, id := range map[string]string{attest.VCEK: abi.VcekGUID, attest.VLEK: abi.VlekGUID} {
				if e.Files[file] != nil {
					table.Entries = append(table.Entries, abi.CertTableEntry{GUID: uuid.MustParse(id), RawCert: e.Files[file]})
				}
			}
			return table.Marshal(), nil
		}
		return nil, os.ErrNotExist
	}
	return &faketsm.Client{Subsystems: map[string]configfsi.Client{"report": reports}}
}

// Stock puts the part of e that its vendor publishes into a folder of collateral.
func Stock(collateral string, e *attest.Evidence) {
	for _, name := range []string{attest.AMDCRL, attest.TCBInfo, attest.QEIdentity, attest.TCBSigningChain, attest.PCKCRL, attest.RootCRL} {
		if e.Files[name] != nil {
			must.Do(durable.Write(collateral+"/"+string(e.Kind)+"/"+name, e.Files[name]))
		}
	}
}
