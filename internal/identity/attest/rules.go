package attest

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Rules are what a policy asks of a platform. The zero value is the default, and
// allows no measurements.
type Rules struct {
	// Allow lists the acceptable states. A state matches if all the measurements that it names are equal.
	Allow []map[string]string

	// Of a TPM.
	SecureBoot bool

	// Of SEV-SNP.
	VMPL        int
	MinTCB      map[string]int
	Provisional bool
	NeedCRL     bool

	// Of SGX and TDX. A status is accepted only if all its advisories are accepted too.
	Statuses, Advisories []string
	MinEvaluation        int
	MinSVN               int
}

// Objections returns all that r has against the platform, apart from its measurements.
func (c *Claims) Objections(r *Rules) []*Objection {
	all := slices.Clone(c.always)
	refuse := func(applies bool, o *Objection) {
		if applies {
			all = append(all, o)
		}
	}

	if t := c.tpm; t != nil {
		refuse(len(c.bound) == 0, object("no_nonce", "the quote has no nonce, so it may be of any age"))
		// An endorsement is proved by a challenge, so it is for Answers to refuse.
		refuse(!t.trusted && t.endorsement == nil, untrustedAK())
		refuse(t.weak, sha1Only())
		refuse(r.SecureBoot && !t.secureBoot, object("secure_boot", "no event log shows that Secure Boot was on"))
	}

	if s := c.snp; s != nil {
		refuse(s.vmpl != r.VMPL, object("vmpl", "the report was asked for at VMPL %d, not %d", s.vmpl, r.VMPL))
		refuse(s.provisional && !r.Provisional,
			object("provisional_firmware", "the firmware is provisional, and can be rolled back"))
		refuse(r.NeedCRL && !s.listed,
			object("no_crl", "the evidence lacks AMD's revocation list, which behalf attest refresh fetches"))
		for _, part := range TCBParts() {
			version, floor := s.tcb[part], r.MinTCB[part]
			refuse(version < floor,
				object("tcb_floor", "the version of %s is %d, below the floor of %d", part, version, floor))
		}
	}

	if d := c.dcap; d != nil {
		rating := fmt.Sprintf("Intel rates the platform %s, for %s", d.status, strings.Join(d.advisories, ", "))
		refuse(d.status != upToDate && !r.waives(d),
			object("tcb_status", "%s", strings.TrimSuffix(rating, ", for ")))
		refuse(d.evaluation < r.MinEvaluation,
			object("tcb_floor", "the collateral is of Intel's evaluation %d, below the floor of %d",
				d.evaluation, r.MinEvaluation))
		refuse(d.svn < r.MinSVN,
			object("svn_floor", "the enclave's version is %d, below the floor of %d", d.svn, r.MinSVN))
	}
	return all
}

// waives reports whether r accepts an Intel platform's status, and each of the platform's advisories.
func (r *Rules) waives(d *dcapClaims) bool {
	for _, id := range d.advisories {
		if !slices.Contains(r.Advisories, id) {
			return false
		}
	}
	return slices.Contains(r.Statuses, d.status) && slices.Contains(WaivableStatuses(), d.status)
}

// Match returns the first allowed state that the claims are in, or nil.
func (r *Rules) Match(c *Claims) map[string]string {
	for _, state := range r.Allow {
		// Any SEV-SNP guest could play Azure's vTPM, and quote what PCRs it likes.
		if _, pinned := state["measurement"]; len(state) == 0 || c.snp != nil && !pinned {
			continue
		}
		if Changes(state, c.Measurements) == "" {
			return state
		}
	}
	return nil
}

// Changes says how the measurements that before names differ now, or is empty.
func Changes(before, now map[string]string) string {
	var changes []string
	for _, name := range slices.Sorted(maps.Keys(before)) {
		if value, ok := now[name]; !ok {
			changes = append(changes, name+" is not measured")
		} else if value != before[name] {
			changes = append(changes, fmt.Sprintf("%s changed from %s to %s", name, before[name], value))
		}
	}
	return strings.Join(changes, "; ")
}

// Pinnable returns the measurements of k that a policy may name, with their sizes
// in bytes. Software can reset a TPM's PCRs from 16 on.
func (k Kind) Pinnable() map[string]int {
	sizes := map[string]int{}
	add := func(size int, names ...string) {
		for _, name := range names {
			sizes[name] = size
		}
	}
	if k == TPM || k == VTPM {
		for i := range 16 {
			add(32, fmt.Sprint("pcr", i))
		}
	}
	switch k {
	case SNP, VTPM:
		add(48, "measurement")
		add(32, "host_data")
	case Nitro:
		add(48, "pcr0", "pcr1", "pcr2", "pcr3", "pcr4", "pcr8")
	case TDX:
		add(48, "mrtd", "rtmr0", "rtmr1", "rtmr2", "rtmr3", "mrconfigid", "mrseam")
	case SGX:
		add(32, "mrenclave", "mrsigner")
		add(2, "isv_prod_id")
	}
	return sizes
}

// Lacks says what a state must also name to identify any code, or is empty.
func (k Kind) Lacks(state map[string]string) string {
	has := func(names ...string) bool {
		return !slices.ContainsFunc(names, func(name string) bool { return state[name] == "" })
	}
	isPCR := func(name string) bool { return strings.HasPrefix(name, "pcr") }

	switch {
	case k == Nitro && !has("pcr0") && strings.Trim(state["pcr8"], "0") == "":
		return "pcr0, or the pcr8 of a signed image"
	case k == SNP && !has("measurement"):
		return "measurement"
	case k == TDX && !has("mrtd", "rtmr0", "rtmr1", "rtmr2"):
		return "mrtd, rtmr0, rtmr1 and rtmr2"
	case k == SGX && !has("mrenclave") && !has("mrsigner", "isv_prod_id"):
		return "mrenclave, or mrsigner and isv_prod_id"
	case (k == TPM || k == VTPM) && !slices.ContainsFunc(slices.Collect(maps.Keys(state)), isPCR):
		return "a PCR"
	}
	return ""
}

// Suggest returns rules that accept this platform as it is, and nothing older.
// They waive nothing: that is for a person to write.
func (c *Claims) Suggest() *Rules {
	r := &Rules{Allow: []map[string]string{{}}}
	boot := []string{"pcr0", "pcr2", "pcr4", "pcr7", "measurement"}
	pinned := map[Kind][]string{
		TPM:   boot,
		VTPM:  boot,
		SNP:   {"measurement"},
		Nitro: {"pcr0", "pcr1", "pcr2"},
		TDX:   {"mrtd", "rtmr0", "rtmr1", "rtmr2"},
		SGX:   {"mrenclave"},
	}
	for _, name := range pinned[c.Kind] {
		if value, ok := c.Measurements[name]; ok {
			r.Allow[0][name] = value
		}
	}

	if c.tpm != nil {
		r.SecureBoot = c.tpm.secureBoot
	}
	if c.snp != nil {
		r.VMPL = c.snp.vmpl
		r.MinTCB = c.snp.tcb
	}
	if c.dcap != nil {
		r.MinEvaluation = c.dcap.evaluation
	}
	return r
}

// Meaning says who vouches for what, if the claims answer a challenge.
func (c *Claims) Meaning() string {
	switch {
	case c.Simulator != "":
		return "the evidence is from " + c.Simulator + ", which proves nothing about hardware"
	case c.Vendor == "" && c.Kind != TPM:
		return "the evidence does not lead to a vendor's own root, so it proves nothing about hardware"
	case c.Confidential:
		return c.Vendor + "'s hardware vouches for the code that was loaded, and that this code named the key"
	case c.Vendor == google:
		return "Google's hypervisor vouches that it holds the key and for how the machine booted, not for the agent's code"
	}
	return "a TPM vouches that it holds the key and for how the machine booted, not for the agent's code"
}

// Genuine reports whether real hardware made the evidence, as far as can be known.
// Makers of TPMs are too many to list, so there the policy's roots decide.
func (c *Claims) Genuine() bool { return c.Simulator == "" && (c.Vendor != "" || c.Kind == TPM) }

// Mismatch says how the claims differ from the nearest allowed state.
func (r *Rules) Mismatch(c *Claims) *Objection {
	nearest := ""
	for _, state := range r.Allow {
		if changes := Changes(state, c.Measurements); nearest == "" || len(changes) < len(nearest) {
			nearest = changes
		}
	}
	if nearest == "" {
		return object(NotAllowed, "no allowed state pins the measurement of this confidential VM's firmware")
	}
	return object(NotAllowed, "the measurements are not allowed: against the nearest state, %s", nearest)
}
