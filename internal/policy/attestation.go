package policy

import (
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/behalf-iam/behalf/internal/identity/attest"
)

// AssuranceOf returns what evidence is worth, once the evidence has answered a challenge.
func AssuranceOf(c *attest.Claims) Assurance {
	switch {
	case !c.Genuine():
		return Software
	case c.Confidential:
		return Attested
	}
	return HardwareKey
}

// ReadAttestation reads a file that holds only the matrix's key "attestation", and
// whose platforms name no agents: what a sidecar requires of a server.
func ReadAttestation(name string, content []byte) (*attest.Policy, error) {
	r := &reader{files: Files{name: content}}
	p := readAttestation(r.open(name).fields("attestation").need("attestation"), false)
	if len(r.mistakes) > 0 {
		return nil, r.mistakes.sorted()
	}
	return p, nil
}

func readAttestation(n node, forAgents bool) *attest.Policy {
	p := new(attest.Policy)
	f := n.fields("roots", "platforms")
	if roots := f.need("roots"); roots.present() {
		if err := p.Roots.Add(MatrixFile, []byte(roots.string())); err != nil {
			roots.fail("roots holds certificates in PEM, after \"roots: |\" and indented: %v", err)
		} else if p.Roots.Empty() {
			roots.fail("none of these certificates is a root")
		}
	}
	for _, n := range f.need("platforms").named() {
		p.Platforms = append(p.Platforms, readPlatform(n, forAgents))
	}
	return p
}

func readPlatform(n node, forAgents bool) *attest.Platform {
	ofTPM := []string{"secure_boot"}
	ofAMD := []string{"vmpl", "min_tcb", "allow_provisional"}
	ofIntel := []string{"tcb_statuses", "advisories", "min_tcb_evaluation"}
	f := n.fields(slices.Concat([]string{"kind", "agents", "allow", "min_svn"}, ofTPM, ofAMD, ofIntel)...)
	p := &attest.Platform{
		Name: n.key,
		Kind: attest.Kind(f.need("kind").oneOf(attest.Kinds()...)),
		Rules: attest.Rules{
			SecureBoot:    f.filled("secure_boot").bool(),
			VMPL:          f.filled("vmpl").int(0, 0, 3),
			Provisional:   f.filled("allow_provisional").bool(),
			NeedCRL:       true,
			MinTCB:        map[string]int{},
			MinEvaluation: f.filled("min_tcb_evaluation").int(0, 0, 1<<16),
			MinSVN:        f.filled("min_svn").int(0, 0, 1<<16),
		},
	}

	only := func(keys []string, kinds ...attest.Kind) {
		if !slices.Contains(kinds, p.Kind) {
			f.without("the kind is "+string(p.Kind), keys...)
		}
	}
	only(ofTPM, attest.TPM, attest.VTPM)
	only(ofAMD, attest.SNP, attest.VTPM)
	only(ofIntel, attest.SGX, attest.TDX)
	only([]string{"min_svn"}, attest.SGX)

	agents := f.get("agents")
	if forAgents {
		agents = f.need("agents")
	}
	for _, item := range agents.items() {
		checkAgentPattern(item, item.string())
		p.Agents = append(p.Agents, item.string())
	}

	floors := f.filled("min_tcb").fields(attest.TCBParts()...)
	for _, part := range attest.TCBParts() {
		p.MinTCB[part] = floors.filled(part).int(0, 0, 255)
	}
	for _, item := range f.filled("tcb_statuses").items() {
		p.Statuses = append(p.Statuses, item.oneOf(attest.WaivableStatuses()...))
	}
	for _, item := range f.filled("advisories").items() {
		p.Advisories = append(p.Advisories, item.string())
	}

	for _, item := range f.need("allow").items() {
		state := readState(item, p.Kind)
		// Nothing that AMD signs says that firmware is out of date.
		if state["measurement"] != "" && !floors.present() {
			item.warn("without min_tcb, AMD firmware of any age is accepted")
		}
		if state["mrsigner"] != "" && state["mrenclave"] == "" && !f.get("min_svn").present() {
			item.fail("a state that trusts a signer needs min_svn on its platform, or each of their old enclaves would do")
		}
		p.Allow = append(p.Allow, state)
	}
	if allow := f.get("allow"); allow.present() && len(p.Allow) == 0 {
		allow.warn("an empty list allows nothing, so these agents are never admitted")
	}
	return p
}

func readState(n node, kind attest.Kind) map[string]string {
	sizes := kind.Pinnable()
	state := map[string]string{}
	for name, value := range n.fields(slices.Sorted(maps.Keys(sizes))...).values {
		state[name] = strings.ToLower(value.string())
		if name == "isv_prod_id" { // which everyone writes as a number
			state[name] = fmt.Sprintf("%04x", value.int(0, 0, 1<<16-1))
		}
		b, err := hex.DecodeString(state[name])
		wellFormed := err == nil && len(b) == sizes[name] && value.present()
		if sizes[name] > 0 && !wellFormed {
			value.fail("%s is %d hexadecimal digits, as behalf attest measure prints it", name, 2*sizes[name])
		}
	}
	if lacks := kind.Lacks(state); lacks != "" {
		n.fail("a state of the kind %s must pin %s", kind, lacks)
	}
	return state
}

// FormatPlatform writes a platform for one pattern of agents, as it would stand under "platforms".
func FormatPlatform(p *attest.Platform) string {
	lines := []string{p.Name + ":", "  kind: " + string(p.Kind), "  agents: [" + strconv.Quote(p.Agents[0]) + "]"}
	add := func(applies bool, format string, a ...any) {
		if applies {
			lines = append(lines, "  "+fmt.Sprintf(format, a...))
		}
	}
	add(p.SecureBoot, "secure_boot: true")
	add(p.VMPL != 0, "vmpl: %d", p.VMPL)
	add(p.MinTCB != nil, "min_tcb: {bootloader: %d, tee: %d, snp: %d, microcode: %d}",
		p.MinTCB["bootloader"], p.MinTCB["tee"], p.MinTCB["snp"], p.MinTCB["microcode"])
	add(p.MinEvaluation != 0, "min_tcb_evaluation: %d", p.MinEvaluation)
	add(true, "allow:")
	for _, state := range p.Allow {
		bullet := "-"
		for _, name := range slices.Sorted(maps.Keys(state)) {
			add(true, "  %s %s: %q", bullet, name, state[name])
			bullet = " "
		}
	}
	return "    " + strings.Join(lines, "\n    ") + "\n"
}
