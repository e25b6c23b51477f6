package attest

import (
	"bytes"
	"encoding/hex"
	"strings"

	"github.com/google/go-sev-guest/kds"
)

// A Source says where a vendor publishes a file that evidence needs.
type Source struct {
	File, URL string
	// ChainHeader, if set, is the header of the reply that holds TCBSigningChain.
	ChainHeader string
}

// Sources lists the collateral for e, which need not be authentic: the URLs are the
// vendors', and e chooses only their parameters.
func (e *Evidence) Sources() ([]Source, *Objection) {
	switch hcl := e.Files[HCLReport]; {
	case e.Kind == SGX || e.Kind == TDX:
		return e.intelSources()
	case e.Kind == SNP:
		return e.amdSources(e.Files[SNPReport])
	case e.Kind == VTPM && len(hcl) >= hclReportEnd:
		return e.amdSources(hcl[hclReportStart:hclReportEnd])
	}
	return nil, nil
}

func (e *Evidence) intelSources() ([]Source, *Objection) {
	q, o := parseDCAP(e.Files[DCAPQuote])
	if o != nil {
		return nil, o
	}
	p, o := readPlatform(q.chain[0])
	if o != nil {
		return nil, o
	}
	const service = "https://api.trustedservices.intel.com/"

	base := service + string(e.Kind) + "/certification/v4/"
	ca := "processor"
	if bytes.Contains(q.chain[0].RawIssuer, []byte("Platform")) {
		ca = "platform"
	}
	return []Source{
		{TCBInfo, base + "tcb?fmspc=" + hex.EncodeToString(p.fmspc), "TCB-Info-Issuer-Chain"},
		{File: QEIdentity, URL: base + "qe/identity"},
		{File: PCKCRL, URL: service + "sgx/certification/v4/pckcrl?ca=" + ca + "&encoding=der"},
		{File: RootCRL, URL: "https://certificates.trustedservices.intel.com/IntelSGXRootCA.der"},
	}, nil
}

func (e *Evidence) amdSources(raw []byte) ([]Source, *Objection) {
	report, signer, file, o := parseSNP(raw)
	if o != nil {
		return nil, o
	}
	product := kds.ProductLineFromFms(report.GetCpuid1EaxFms())
	if leaf, err := ParseCertificate(e.Files[file]); err == nil {
		if certified, err := kds.CertificateExtensions(leaf, signer); err == nil {
			product, _, _ = strings.Cut(certified.ProductName, "-")
		}
	}
	if product != "Milan" && product != "Genoa" {
		return nil, object("unsupported", "neither the report nor %s says that the chip is AMD's Milan or Genoa", file)
	}

	sources := []Source{
		{File: Intermediates, URL: kds.ProductCertChainURL(signer, product)},
		{File: AMDCRL, URL: kds.CrlLinkByKey(product, signer)},
	}
	// Only the cloud can ask AMD for a VLEK, and the cloud hands the VLEK to the guest.
	if file == VCEK {
		tcb := kds.TCBVersion(report.GetReportedTcb())
		sources = append(sources, Source{File: VCEK, URL: kds.VCEKCertURL(product, report.GetChipId(), tcb)})
	}
	return sources, nil
}
