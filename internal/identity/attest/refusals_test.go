package attest_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/attest"
)

func under(root *hardware.Root) attest.Verifier {
	v := attest.Verifier{Roots: new(attest.Roots), Now: time.Now(), TestRoot: root.Certificate}
	v.Roots.Add("test", root.Raw)
	return v
}

func challenge() attest.Challenge {
	return attest.Challenge{Nonce: bytes.Repeat([]byte{1}, 32), Binding: bytes.Repeat([]byte{2}, 64), Key: ed25519.PublicKey(bytes.Repeat([]byte{3}, 32))}
}

func nitro(n hardware.Nitro) *attest.Evidence {
	ch := challenge()
	return &attest.Evidence{Kind: attest.Nitro, Files: map[string][]byte{
		attest.NitroDocument: must.Get(n.Attest(ch.Nonce, ch.Binding, must.Get(x509.MarshalPKIXPublicKey(ch.Key))))}}
}

func without(e *attest.Evidence, file string) *attest.Evidence {
	delete(e.Files, file)
	return e
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	root, data := hardware.NewRoot(), challenge().Binding
	snp := func(s hardware.SNP) *attest.Evidence { s.Root = root; return s.Evidence(data) }
	sgx := func(i hardware.Intel) *attest.Evidence { i.Root, i.Kind = root, attest.SGX; return i.Evidence(data) }
	tdx := func(i hardware.Intel) *attest.Evidence { i.Root, i.Kind = root, attest.TDX; return i.Evidence(data) }
	hardening := hardware.Intel{Status: "SWHardeningNeeded", Advisories: []string{"SA-1", "SA-2"}}
	for name, c := range map[string]struct {
		evidence *attest.Evidence
		want     string
		rules    attest.Rules
	}{
		"Nitro in debug mode":      {evidence: nitro(hardware.Nitro{Root: root}), want: "debug"},
		"Nitro under its own root": {evidence: nitro(hardware.Nitro{Root: hardware.NewRoot(), Image: 1}), want: "untrusted_root"},
		"another image":            {nitro(hardware.Nitro{Root: root, Image: 1}), "measurement", attest.Rules{Allow: []map[string]string{{"pcr0": strings.Repeat("02", 48)}}}},

		"SNP in debug mode":    {evidence: snp(hardware.SNP{Policy: 1 << 19}), want: "debug"},
		"a migration agent":    {evidence: snp(hardware.SNP{Policy: 1 << 18}), want: "migration_agent"},
		"another VMPL":         {evidence: snp(hardware.SNP{VMPL: 2}), want: "vmpl"},
		"the VMPL that is set": {snp(hardware.SNP{VMPL: 2}), "", attest.Rules{VMPL: 2}},
		"provisional firmware": {evidence: snp(hardware.SNP{Provisional: true}), want: "provisional_firmware"},
		"that, allowed":        {snp(hardware.SNP{Provisional: true}), "", attest.Rules{Provisional: true}},
		"at the floor":         {snp(hardware.SNP{}), "", attest.Rules{MinTCB: map[string]int{"snp": 5, "microcode": 5}, NeedCRL: true}},
		"below it in one part": {snp(hardware.SNP{}), "tcb_floor", attest.Rules{MinTCB: map[string]int{"snp": 1, "tee": 6}}},
		"AMD has revoked":      {evidence: snp(hardware.SNP{Revoked: true}), want: "revoked"},
		"no list from AMD":     {without(snp(hardware.SNP{}), attest.AMDCRL), "no_crl", attest.Rules{NeedCRL: true}},
		"another chip's key":   {evidence: snp(hardware.SNP{OtherChip: true}), want: "signature"},
		"Turin":                {evidence: snp(hardware.SNP{Product: "Turin"}), want: "unsupported"},

		"SGX in debug mode":       {evidence: sgx(hardware.Intel{Attributes: 2}), want: "debug"},
		"TDX in debug mode":       {evidence: tdx(hardware.Intel{Attributes: 1}), want: "debug"},
		"TDX with profiling":      {evidence: tdx(hardware.Intel{Attributes: 1 << 4}), want: "debug"},
		"TDX with SEPT faults":    {evidence: tdx(hardware.Intel{Attributes: 1 << 28}), want: "sept_ve"},
		"an old quoting enclave":  {evidence: sgx(hardware.Intel{QEStatus: "OutOfDate"}), want: "tcb_status"},
		"an old TDX module":       {evidence: tdx(hardware.Intel{ModuleStatus: "OutOfDate"}), want: "tcb_status"},
		"an unknown status":       {evidence: tdx(hardware.Intel{Status: "Fine"}), want: "tcb_status"},
		"hardening, allowed":      {sgx(hardening), "", attest.Rules{Statuses: []string{"SWHardeningNeeded"}, Advisories: hardening.Advisories}},
		"an advisory more":        {sgx(hardening), "tcb_status", attest.Rules{Statuses: []string{"SWHardeningNeeded"}, Advisories: []string{"SA-1"}}},
		"out of date, allowed":    {sgx(hardware.Intel{Status: "OutOfDate"}), "tcb_status", attest.Rules{Statuses: []string{"OutOfDate"}}},
		"an old evaluation":       {tdx(hardware.Intel{}), "tcb_floor", attest.Rules{MinEvaluation: 18}},
		"an old enclave":          {sgx(hardware.Intel{}), "svn_floor", attest.Rules{MinSVN: 1}},
		"a revoked platform":      {evidence: tdx(hardware.Intel{Revoked: "platform"}), want: "revoked"},
		"a revoked issuer":        {evidence: sgx(hardware.Intel{Revoked: "issuer"}), want: "revoked"},
		"a revoked signer":        {evidence: sgx(hardware.Intel{Revoked: "signer"}), want: "revoked"},
		"no list from Intel":      {evidence: without(sgx(hardware.Intel{}), attest.PCKCRL), want: "missing"},
		"another quoting enclave": {evidence: sgx(hardware.Intel{OtherQE: true}), want: "signature"},
		"another model's ratings": {evidence: tdx(hardware.Intel{OtherModel: true}), want: "malformed"},
		"its own ratings":         {evidence: tdx(hardware.Intel{OwnCollateral: true}), want: "untrusted_root"},

		"too large":    {evidence: &attest.Evidence{Kind: attest.Nitro, Files: map[string][]byte{"x": make([]byte, attest.MaxSize)}}, want: "malformed"},
		"no such kind": {evidence: &attest.Evidence{Kind: "abacus"}, want: "malformed"},
	} {
		t.Run(name, func(t *testing.T) { wantCodes(t, under(root), c.evidence, c.rules, c.want) })
	}
}

func ofEachKind(root *hardware.Root) []*attest.Evidence {
	data := challenge().Binding
	return []*attest.Evidence{nitro(hardware.Nitro{Root: root, Image: 1}),
		hardware.SNP{Root: root}.Evidence(data), hardware.SNP{Root: root, VLEK: true}.Evidence(data),
		hardware.Intel{Root: root, Kind: attest.SGX}.Evidence(data), hardware.Intel{Root: root, Kind: attest.TDX}.Evidence(data)}
}

func TestBindingAndRoots(t *testing.T) {
	t.Parallel()
	root := hardware.NewRoot()
	for _, e := range ofEachKind(root) {
		v, other := under(root), challenge()
		claims, o := v.Authenticate(e)
		if o != nil {
			t.Fatal(e.Kind, o)
		}
		if other.Binding[63]++; claims.Answers(challenge()) != nil || claims.Answers(other) == nil {
			t.Errorf("%s: it does not answer its own challenge alone", e.Kind)
		}
		if platform, _, o := (attest.Platforms{{Kind: e.Kind, Rules: *claims.Suggest()}}).Accept(claims); platform == nil || !claims.Genuine() {
			t.Errorf("%s: the rules that it suggests refuse it: %v", e.Kind, o)
		}
		if platform, _, _ := (attest.Platforms{{Kind: e.Kind}}).Accept(claims); platform != nil {
			t.Errorf("%s: an empty list allows it", e.Kind)
		}
		// As in a release, whose policy may name any root.
		v.TestRoot = nil
		if claims, _ := v.Authenticate(e); claims.Genuine() {
			t.Errorf("%s: a home-made root passes for a vendor's", e.Kind)
		}
	}
}

func FuzzAuthenticate(f *testing.F) {
	root := hardware.NewRoot()
	all := ofEachKind(root)
	for i := range all {
		f.Add(uint8(i), uint8(i), uint16(50*i), []byte{0xff, 0xff, 0xff, 0xff}, i%2 == 0)
	}
	f.Fuzz(func(t *testing.T, which, file uint8, at uint16, patch []byte, cut bool) {
		base := all[int(which)%len(all)]
		e, names := &attest.Evidence{Kind: base.Kind, Files: maps.Clone(base.Files)}, slices.Sorted(maps.Keys(base.Files))
		name := names[int(file)%len(names)]
		content := slices.Clone(e.Files[name])
		offset := int(at) % len(content)
		if end := offset + copy(content[offset:], patch); cut {
			content = content[:end]
		}
		e.Files[name] = content
		e.Sources()
		want, _ := under(root).Authenticate(base)
		if got, _ := under(root).Authenticate(e); got != nil && (!maps.Equal(got.Measurements, want.Measurements) || got.Answers(challenge()) != nil) {
			t.Errorf("changing %s changed what is believed", name)
		}
	})
}
