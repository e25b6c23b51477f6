package attest

import (
	"bytes"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"maps"
	"strings"

	"github.com/google/go-sev-guest/abi"
	"github.com/google/go-sev-guest/kds"
	"github.com/google/go-sev-guest/proto/sevsnp"
)

type snpClaims struct {
	vmpl        int
	tcb         map[string]int
	provisional bool
	listed      bool // a revocation list was checked
}

// TCBParts names the components of AMD's firmware version.
func TCBParts() []string { return []string{"bootloader", "tee", "snp", "microcode"} }

func splitTCB(version uint64) map[string]int {
	p := kds.DecomposeTCBVersion(kds.TCBVersion(version))
	return map[string]int{
		"bootloader": int(p.BlSpl),
		"tee":        int(p.TeeSpl),
		"snp":        int(p.SnpSpl),
		"microcode":  int(p.UcodeSpl),
	}
}

// parseSNP reads a report, and returns the file that should hold its signer's certificate.
func parseSNP(raw []byte) (report *sevsnp.Report, signer abi.ReportSigner, file string, o *Objection) {
	if len(raw) != abi.ReportSize || abi.ValidateReportFormat(raw) != nil {
		return nil, 0, "", object(Malformed,
			"that is not a SEV-SNP report of %d bytes in a known version", abi.ReportSize)
	}
	report, err := abi.ReportToProto(raw)
	if err != nil {
		return nil, 0, "", object(Malformed, "the SEV-SNP report: %v", err)
	}
	info, err := abi.ParseSignerInfo(report.GetSignerInfo())
	switch {
	case err != nil || info.SigningKey == abi.NoneReportSigner:
		return nil, 0, "", object(Malformed, "the SEV-SNP report names no signer")
	case info.SigningKey == abi.VlekReportSigner:
		return report, info.SigningKey, VLEK, nil
	}
	return report, info.SigningKey, VCEK, nil
}

// authenticateSNP does not use the library's own verify package, whose defaults
// reach AMD and whose import registers a command-line flag.
func (c *check) authenticateSNP(raw []byte, details map[string]any) *Objection {
	report, signer, file, o := parseSNP(raw)
	if o != nil {
		return o
	}
	leaf, o := c.certificate(file)
	if o != nil {
		return o
	}
	signature, err := abi.ReportToSignatureDER(raw)
	if err != nil || leaf.CheckSignature(x509.ECDSAWithSHA384, abi.SignedComponent(raw), signature) != nil {
		return object(Signature, "the report was not signed by %s", file)
	}
	chain, o := c.chain(file, amd, leaf)
	if o != nil {
		return o
	}

	certified, err := kds.CertificateExtensions(leaf, signer)
	if err != nil || len(chain) != 3 {
		return object(Malformed, "%s is not a certificate of AMD's form", file)
	}
	// Turin orders the bytes of its TCB otherwise, and no sample has shown how.
	product, _, _ := strings.Cut(certified.ProductName, "-")
	if product != "Milan" && product != "Genoa" {
		return object("unsupported", "only AMD's Milan and Genoa are supported, and this is %q", product)
	}
	otherFirmware := uint64(certified.TCBVersion) != report.GetReportedTcb()
	otherChip := file == VCEK && !allZero(report.GetChipId()) && !bytes.Equal(certified.HWID, report.GetChipId())
	if otherFirmware || otherChip {
		return object(Signature, "%s is for another chip or another version of its firmware", file)
	}

	c.snp = &snpClaims{
		vmpl:   int(report.GetVmpl()),
		tcb:    splitTCB(report.GetReportedTcb()),
		listed: c.files[AMDCRL] != nil,
	}
	if c.snp.listed {
		if o := c.notRevoked(AMDCRL, chain[2], chain[1]); o != nil {
			return o
		}
	}
	c.snp.provisional = report.GetCommittedTcb() != report.GetCurrentTcb() ||
		report.GetCommittedBuild() != report.GetCurrentBuild() ||
		report.GetCommittedMinor() != report.GetCurrentMinor() ||
		report.GetCommittedMajor() != report.GetCurrentMajor()

	policy, _ := abi.ParseSnpPolicy(report.GetPolicy()) // ValidateReportFormat has parsed it
	c.refuse(policy.Debug, "debug", "the guest allows debugging")
	c.refuse(policy.MigrateMA, "migration_agent", "the guest allows a migration agent")

	measurements := map[string]string{
		"measurement": hex.EncodeToString(report.GetMeasurement()),
		"host_data":   hex.EncodeToString(report.GetHostData()),
	}
	maps.Copy(c.Measurements, measurements)
	c.bound = report.GetReportData()
	c.Confidential = true
	c.Details["debug"] = policy.Debug
	maps.Copy(details, map[string]any{
		"measurements":       measurements,
		"migration_agent":    policy.MigrateMA,
		"policy":             fmt.Sprintf("%#x", report.GetPolicy()),
		"product":            product,
		"report_data":        hex.EncodeToString(c.bound),
		"report_version":     report.GetVersion(),
		"reported_tcb":       c.snp.tcb,
		"revocation_checked": c.snp.listed,
		"root_chain":         c.Roots.sources[string(chain[1].Raw)],
		"signer":             strings.TrimSuffix(file, ".der"),
		"smt_allowed":        policy.SMT,
		"vmpl":               c.snp.vmpl,
	})
	return nil
}
