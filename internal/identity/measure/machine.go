// Package measure gathers what a run shows at each admission: evidence from this
// machine's hardware, and hashes of its workload.
package measure

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"
	"github.com/google/go-configfs-tsm/configfs/configfsi"
	"github.com/google/go-configfs-tsm/configfs/linuxtsm"
	"github.com/google/go-configfs-tsm/report"
	"github.com/google/go-sev-guest/abi"

	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
)

// EventLogVariable names the event log of a TPM that is not the machine's own.
const EventLogVariable = "BEHALF_TPM_EVENT_LOG"

// A Machine says where its hardware is. The zero value is this one, with no collateral.
type Machine struct {
	// Collateral is the folder that [Refresh] fills.
	Collateral string

	TPM      tpm.Device
	EventLog string
	// TSM is the kernel's interface to SEV-SNP and TDX.
	TSM configfsi.Client
	// NSM asks a Nitro enclave's security module for a document.
	NSM func(nonce, userData, publicKey []byte) ([]byte, error)
	// Gramine is the folder through which an SGX enclave is quoted.
	Gramine string
}

// A Request is what evidence must answer.
type Request struct {
	attest.Challenge
	// Held is the identity key, which a TPM certifies if it holds it.
	Held *keys.Key
	// Activate has the verifier challenge a TPM, and returns what open made of that.
	// It may remember the result. If it is nil, no activation is included.
	Activate func(e *attest.Endorsement, open func(*attest.Activation) ([]byte, error)) ([]byte, error)
}

// Collect returns evidence of the first of kinds that this machine can give.
func (m *Machine) Collect(kinds []attest.Kind, r Request) (*attest.Evidence, error) {
	var failures []string
	for _, kind := range kinds {
		files, err := m.collect(kind, r)
		if err != nil {
			failures = append(failures, fmt.Sprintf("%s: %v", kind, err))
			continue
		}
		// What the hardware hands over is the fresher, after an update of its firmware.
		e := &attest.Evidence{Kind: kind, Files: map[string][]byte{}}
		if m.Collateral != "" {
			stored, err := attest.ReadFolder(filepath.Join(m.Collateral, string(kind)))
			if err != nil && !errors.Is(err, os.ErrNotExist) {
				return nil, err
			}
			maps.Copy(e.Files, stored)
		}
		maps.Copy(e.Files, files)
		return e, nil
	}
	return nil, errors.New(strings.Join(failures, "; "))
}

func (m *Machine) collect(kind attest.Kind, r Request) (map[string][]byte, error) {
	switch kind {
	case attest.TPM, attest.VTPM:
		return m.quoteTPM(kind, r)
	case attest.SNP, attest.TDX:
		return m.reportTSM(kind, r.Binding)
	case attest.SGX:
		return m.quoteEnclave(r.Binding)
	case attest.Nitro:
		spki, err := x509.MarshalPKIXPublicKey(r.Key)
		if err != nil {
			return nil, err
		}
		ask := m.NSM
		if ask == nil {
			ask = askNSM
		}
		document, err := ask(r.Nonce, r.Binding, spki)
		return map[string][]byte{attest.NitroDocument: document}, err
	}
	return nil, errors.New("this release does not know that kind")
}

func (m *Machine) quoteTPM(kind attest.Kind, r Request) (map[string][]byte, error) {
	device := cmp.Or(m.TPM, tpm.Find(os.Getenv))
	var blob *tpm.Blob
	if r.Held != nil {
		blob = r.Held.Blob
	}
	files, err := device.Attest(kind, r.Binding[:32], blob)
	if err != nil {
		return nil, err
	}
	path := cmp.Or(m.EventLog, os.Getenv(EventLogVariable))
	if path == "" && device == tpm.Default {
		path = "/sys/kernel/security/tpm0/binary_bios_measurements"
	}
	// Few accounts may read it. A policy that needs it says so when it is missing.
	if log, err := readBounded(path); err == nil && len(log) > 0 {
		files[attest.EventLog] = log
	}
	if kind == attest.VTPM {
		return files, nil
	}
	endorsement, err := device.Endorsement()
	if err != nil {
		return nil, err
	}
	if files[attest.EKCertificate] = endorsement.EKCertificate; r.Activate != nil {
		files[attest.Activated], err = r.Activate(endorsement, device.Activate)
	}
	return files, err
}

func readBounded(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, attest.MaxSize))
}

func (m *Machine) reportTSM(kind attest.Kind, binding []byte) (_ map[string][]byte, err error) {
	client := m.TSM
	if client == nil {
		if client, err = linuxtsm.MakeClient(); err != nil {
			return nil, fmt.Errorf("this is no confidential VM with Linux 6.7 or later: %w", err)
		}
	}
	reply, err := report.Get(client, &report.Request{InBlob: binding, GetAuxBlob: kind == attest.SNP})
	if err != nil {
		return nil, err
	}
	switch provider := strings.TrimSpace(reply.Provider); {
	case kind == attest.TDX && provider == "tdx_guest":
		return map[string][]byte{attest.DCAPQuote: reply.OutBlob}, nil
	case kind != attest.SNP || provider != "sev_guest":
		return nil, fmt.Errorf("this VM's reports come from %s", provider)
	}
	files := map[string][]byte{attest.SNPReport: reply.OutBlob}
	// A host need not supply certificates, in which case Refresh fetches them.
	var table abi.CertTable
	if table.Unmarshal(reply.AuxBlob) == nil {
		for file, guid := range map[string]string{attest.VCEK: abi.VcekGUID, attest.VLEK: abi.VlekGUID, attest.Intermediates: abi.AskGUID} {
			der, _ := table.GetByGUIDString(guid) // or else it is not there
			if file == attest.Intermediates && len(der) > 0 && !bytes.HasPrefix(der, []byte("-----")) {
				der = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
			}
			if len(der) > 0 {
				files[file] = der
			}
		}
	}
	return files, nil
}

func (m *Machine) quoteEnclave(binding []byte) (map[string][]byte, error) {
	dir := cmp.Or(m.Gramine, "/dev/attestation")
	data, err := os.OpenFile(filepath.Join(dir, "user_report_data"), os.O_WRONLY, 0)
	if err != nil {
		return nil, fmt.Errorf("this is no enclave under Gramine: %w", err)
	}
	// The two files are one conversation, which another run could interrupt.
	if lock := flock.New(data.Name(), flock.SetFlag(os.O_WRONLY)); lock.Lock() == nil {
		defer lock.Close()
	}
	_, err = data.Write(binding)
	if err := errors.Join(err, data.Close()); err != nil {
		return nil, err
	}
	quote, err := readBounded(filepath.Join(dir, "quote"))
	return map[string][]byte{attest.DCAPQuote: quote}, err
}
