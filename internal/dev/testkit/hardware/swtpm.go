package hardware

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/need"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
)

// A TPM is a running swtpm, with room for three keys and no resource manager.
type TPM struct {
	Device tpm.Device
	// Roots is what its endorsement certificate leads to, in PEM.
	Roots string
	// EventLog is the file in which Boot notes what it measures.
	EventLog string

	t       testing.TB
	dir     string
	process *exec.Cmd
}

func blankTPM(t testing.TB) *TPM {
	need.Program(t, "swtpm")
	dir := must.Get(os.MkdirTemp("", "tpm")) // a socket's path must be short
	s := &TPM{Device: tpm.Device(filepath.Join(dir, "socket")), EventLog: filepath.Join(dir, "events"), t: t, dir: dir}
	t.Cleanup(func() {
		s.Kill()
		os.RemoveAll(dir)
	})
	return s
}

// StockTPM starts one as swtpm_setup makes it, with certificates from swtpm's own authority.
func StockTPM(t testing.TB) *TPM {
	s := blankTPM(t)
	for name, content := range map[string]string{
		"setup": "create_certs_tool = " + need.Program(t, "swtpm_localca") + "\ncreate_certs_tool_config = " + s.dir + "/ca\ncreate_certs_tool_options = " + s.dir + "/options\n",
		"ca":    fmt.Sprintf("statedir = %s\nsigningkey = %[1]s/signkey.pem\nissuercert = %[1]s/issuercert.pem\ncertserial = %[1]s/certserial\n", s.dir), "options": "",
	} {
		must.Do(os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600))
	}
	if out, err := exec.Command(need.Program(t, "swtpm_setup"), "--tpm2", "--tpmstate", s.dir, "--create-ek-cert", "--pcr-banks", "sha256", "--config", s.dir+"/setup").CombinedOutput(); err != nil {
		t.Fatalf("swtpm_setup: %v\n%s", err, out)
	}
	for _, name := range []string{"swtpm-localca-rootca-cert.pem", "issuercert.pem"} {
		s.Roots += string(must.Get(os.ReadFile(filepath.Join(s.dir, name))))
	}
	s.Start()
	return s
}

// NewTPM starts one whose certificate is from root, does not name swtpm, and is stored
// with 200 bytes of padding, as some makers' are.
func NewTPM(t testing.TB, root *Root) *TPM {
	s := blankTPM(t)
	s.Roots = root.PEM()
	s.Start()
	maker := must.Get(asn1.Marshal(pkix.RDNSequence{{{Type: asn1.ObjectIdentifier{2, 23, 133, 2, 1}, Value: "id:54455354"}}}))
	names := extension(asn1.ObjectIdentifier{2, 5, 29, 17}, []asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: 4, IsCompound: true, Bytes: maker}}, "")
	names.Critical = true
	certificate := root.certify(&x509.Certificate{KeyUsage: x509.KeyUsageKeyAgreement, ExtraExtensions: []pkix.Extension{names}}, s.derive(tpm2.ECCEKTemplate, 0))
	s.store(0x01c0000a, append(certificate, bytes.Repeat([]byte{0xff}, 200)...))
	return s
}

func attestationKey() tpm2.TPMTPublic {
	template := tpm.SigningTemplate()
	template.ObjectAttributes.Restricted = true
	return template
}

// AsGoogle adds what Google puts in its vTPMs.
func (s *TPM) AsGoogle(root *Root) {
	s.store(0x01c10003, tpm2.Marshal(attestationKey()))
	s.store(0x01c10002, root.certify(&x509.Certificate{Subject: pkix.Name{CommonName: "vm"}, KeyUsage: x509.KeyUsageDigitalSignature}, s.derive(attestationKey(), 0)))
}

// AsAzure adds what Azure puts in the vTPM of a confidential VM, and returns the evidence of that VM.
func (s *TPM) AsAzure(guest SNP) *attest.Evidence {
	template := attestationKey()
	template.Type, template.Parameters = tpm2.TPMAlgRSA, tpm2.NewTPMUPublicParms(tpm2.TPMAlgRSA, &tpm2.TPMSRSAParms{KeyBits: 2048, Scheme: tpm2.TPMTRSAScheme{
		Scheme: tpm2.TPMAlgRSASSA, Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgRSASSA, &tpm2.TPMSSigSchemeRSASSA{HashAlg: tpm2.TPMAlgSHA256})}})
	key, _ := s.derive(template, 0x81000003).(*rsa.PublicKey)
	claims := fmt.Appendf(nil, `{"keys":[{"kid":"HCLAkPub","e":"AQAB","n":%q}]}`, base64.RawURLEncoding.EncodeToString(key.N.Bytes()))
	digest := sha256.Sum256(claims)
	e := guest.Evidence(digest[:])
	s.store(0x01400001, slices.Concat(make([]byte, 32), e.Files[attest.SNPReport], make([]byte, 16), binary.LittleEndian.AppendUint32(nil, uint32(len(claims))), claims))
	return e
}

// Start starts the simulator, with the state that it had.
func (s *TPM) Start() {
	s.process = exec.Command("swtpm", "socket", "--tpm2", "--tpmstate", "dir="+s.dir, "--server", "type=unixio,path="+string(s.Device), "--flags", "not-need-init,startup-clear")
	must.Do(s.process.Start())
	for deadline := time.Now().Add(time.Minute); !s.Device.Usable(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatal("swtpm did not start")
		}
	}
}

// Kill cuts its power.
func (s *TPM) Kill() {
	if s.process != nil {
		s.process.Process.Kill()
		s.process.Wait()
		s.process = nil
		os.Remove(string(s.Device))
	}
}

// Do gives f the TPM to itself.
func (s *TPM) Do(f func(transport.TPM)) {
	conn, err := net.Dial("unix", string(s.Device))
	for ; errors.Is(err, syscall.EAGAIN); time.Sleep(time.Millisecond) { // its queue is full
		conn, err = net.Dial("unix", string(s.Device))
	}
	must.Do(err)
	defer conn.Close()
	f(transport.FromReadWriter(conn))
}

// derive returns the public half of a primary key, which it keeps at a handle unless that is 0.
func (s *TPM) derive(template tpm2.TPMTPublic, keep tpm2.TPMHandle) (public crypto.PublicKey) {
	s.Do(func(t transport.TPM) {
		made := must.Get(tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHEndorsement, InPublic: tpm2.New2B(template)}.Execute(t))
		if keep != 0 {
			must.Get(tpm2.EvictControl{Auth: tpm2.TPMRHOwner, ObjectHandle: tpm2.NamedHandle{Handle: made.ObjectHandle, Name: made.Name}, PersistentHandle: keep}.Execute(t))
		}
		must.Get(tpm2.FlushContext{FlushHandle: made.ObjectHandle}.Execute(t))
		public = must.Get(tpm2.Pub(*must.Get(made.OutPublic.Contents())))
	})
	return public
}

// store writes an index as a maker does, so that clearing the TPM leaves it.
func (s *TPM) store(index tpm2.TPMHandle, content []byte) {
	s.Do(func(t transport.TPM) {
		public := tpm2.TPMSNVPublic{NVIndex: index, NameAlg: tpm2.TPMAlgSHA256, DataSize: uint16(len(content)),
			Attributes: tpm2.TPMANV{PlatformCreate: true, PPWrite: true, OwnerRead: true, AuthRead: true, NoDA: true}}
		must.Get(tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHPlatform, PublicInfo: tpm2.New2B(public)}.Execute(t))
		for offset := 0; offset < len(content); offset += 512 {
			must.Get(tpm2.NVWrite{AuthHandle: tpm2.TPMRHPlatform, NVIndex: tpm2.NamedHandle{Handle: index, Name: *must.Get(tpm2.NVName(&public))},
				Data: tpm2.TPM2BMaxNVBuffer{Buffer: content[offset:min(offset+512, len(content))]}, Offset: uint16(offset)}.Execute(t))
		}
	})
}

// Extend measures something into a PCR.
func (s *TPM) Extend(pcr int, what string) {
	digest := sha256.Sum256([]byte(what))
	s.Do(func(t transport.TPM) {
		must.Get(tpm2.PCRExtend{PCRHandle: tpm2.AuthHandle{Handle: tpm2.TPMHandle(pcr), Auth: tpm2.PasswordAuth(nil)},
			Digests: tpm2.TPMLDigestValues{Digests: []tpm2.TPMTHA{{HashAlg: tpm2.TPMAlgSHA256, Digest: digest[:]}}}}.Execute(t))
	})
}

// Extended returns the value of a PCR into which these have been measured.
func Extended(things ...string) string {
	var value [32]byte
	for _, what := range things {
		digest := sha256.Sum256([]byte(what))
		value = sha256.Sum256(append(value[:], digest[:]...))
	}
	return fmt.Sprintf("%x", value)
}

// Boot is Extend as firmware does it, once, with a log of the event.
func (s *TPM) Boot(pcr int, what string) {
	s.Extend(pcr, what)
	var log bytes.Buffer
	const noAction, programLoader = uint32(3), uint32(13)
	for _, field := range []any{
		uint32(0), noAction, [20]byte{}, uint32(33), []byte("Spec ID Event03\x00"), uint32(0), []byte{0, 2, 0, 2}, uint32(1), tpm2.TPMAlgSHA256, uint16(32), byte(0),
		uint32(pcr), programLoader, uint32(1), tpm2.TPMAlgSHA256, sha256.Sum256([]byte(what)), uint32(len(what)), []byte(what),
	} {
		must.Do(binary.Write(&log, binary.LittleEndian, field))
	}
	must.Do(os.WriteFile(s.EventLog, log.Bytes(), 0o600))
}

// Clear makes it forget its owner's keys.
func (s *TPM) Clear() {
	s.Do(func(t transport.TPM) {
		must.Get(tpm2.Clear{AuthHandle: tpm2.AuthHandle{Handle: tpm2.TPMRHPlatform, Auth: tpm2.PasswordAuth(nil)}}.Execute(t))
	})
}

// Loaded counts its keys and sessions.
func (s *TPM) Loaded() (n int) {
	s.Do(func(t transport.TPM) {
		for _, kind := range []tpm2.TPMHT{tpm2.TPMHTTransient, tpm2.TPMHTHMACSession} {
			reply := must.Get(tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(kind) << 24, PropertyCount: 64}.Execute(t))
			n += len(must.Get(reply.CapabilityData.Data.Handles()).Handle)
		}
	})
	return n
}
