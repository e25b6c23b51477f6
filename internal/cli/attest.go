package cli

import (
	"context"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/policy"
)

// attestOptions are the flags that the attest commands share.
type attestOptions struct{ kind, at, roots, platform, save string }

func (o *attestOptions) register(cmd *cobra.Command, appraises bool) *cobra.Command {
	f := cmd.Flags()
	f.StringVar(&o.kind, "kind", "", "the `KIND` of evidence: "+strings.Join(attest.Kinds(), ", "))
	if appraises {
		f.StringVar(&o.roots, "roots", "", "trust the certificates in `DIR` (default: those of the draft's matrix)")
		f.StringVar(&o.at, "at", "", "verify as of `TIME`, in RFC 3339 (default: now)")
	}
	return cmd
}

// evidence reads the evidence in the folder that args name, or else collects this machine's.
func (a *app) evidence(o *attestOptions, args []string) (*attest.Evidence, error) {
	switch {
	case len(args) > 1:
		return nil, usagef("name one folder of evidence")
	case len(args) == 1 && o.kind == "":
		return nil, usagef("--kind is needed: one of %s", strings.Join(attest.Kinds(), ", "))
	case o.kind != "" && !slices.Contains(attest.Kinds(), o.kind):
		return nil, usagef("evidence cannot be of the kind %q: %s",
			o.kind, "use one of "+strings.Join(attest.Kinds(), ", "))
	case len(args) == 1:
		files, err := attest.ReadFolder(args[0])
		return &attest.Evidence{Kind: attest.Kind(o.kind), Files: files}, err
	}
	machine := measure.Machine{Collateral: a.home.Collateral()}
	e, err := machine.Sample(attest.Kind(o.kind))
	if err != nil {
		return nil, problem.Local("this machine gives no evidence:\n"+strings.ReplaceAll(err.Error(), "; ", "\n"),
			"for a TPM, the account must be able to open /dev/tpmrm0")
	}
	return e, nil
}

func (a *app) draftAttestation() (*attest.Policy, error) {
	files, err := a.connect.Draft("")
	if err != nil {
		return nil, err
	}
	draft, err := a.integrations.Engines.Read(files)
	if err != nil {
		return nil, err
	}
	return draft.Matrix.Attestation, nil
}

func (a *app) verifier(o *attestOptions) (v attest.Verifier, err error) {
	v.Now = time.Now()
	if o.at != "" {
		if v.Now, err = time.Parse(time.RFC3339, o.at); err != nil {
			if v.Now, err = time.Parse(time.DateOnly, o.at); err != nil {
				return v, usagef("--at is a time such as 2025-06-21T00:00:00Z")
			}
		}
	}
	if o.roots != "" {
		if v.Roots, err = attest.ReadRoots(o.roots); err != nil {
			return v, problem.Local("--roots: "+err.Error(), "name a folder that holds certificates")
		}
		return v, nil
	}
	draft, err := a.draftAttestation()
	if err != nil || draft.Roots.Empty() {
		return v, usagef("--roots is needed: a folder with the root certificate of the hardware's maker, in PEM")
	}
	v.Roots = &draft.Roots
	return v, nil
}

func (a *app) attestVerifyCommand() *cobra.Command {
	var o attestOptions
	cmd := o.register(a.command(spec{
		use:   "verify --kind KIND [--at TIME] [--roots DIR] SAMPLE_DIR",
		short: "Appraise saved evidence, offline, and explain the result",
		long: "verify checks signatures, chains, dates and revocation lists, and then what any policy refuses, such as debug mode.\n" +
			"Saved evidence answers no challenge, so this cannot show that it is fresh or whose it is. It exits with 1 on a refusal.",
		example: "behalf attest verify --kind tdx --at 2025-06-21T00:00:00Z --roots roots sample", args: 1,
		reports: true,
		run:     func(_ context.Context, args []string) error { return a.verifyEvidence(&o, args) },
	}), true)
	cmd.Flags().StringVar(&o.platform, "platform", "",
		"also hold it to the measurements and floors of the draft's platform `NAME`")
	return cmd
}

func (a *app) verifyEvidence(o *attestOptions, args []string) error {
	e, err := a.evidence(o, args)
	if err != nil {
		return err
	}
	v, err := a.verifier(o)
	if err != nil {
		return err
	}
	rules := new(attest.Rules)
	if o.platform != "" {
		draft, err := a.draftAttestation()
		if err != nil {
			return err
		}
		isNamed := func(p *attest.Platform) bool { return p.Name == o.platform && p.Kind == e.Kind }
		i := slices.IndexFunc(draft.Platforms, isNamed)
		if i < 0 {
			return usagef("the draft has no platform %q of the kind %s", o.platform, e.Kind)
		}
		rules = &draft.Platforms[i].Rules
	}
	found, claims, objections := v.Report(e, rules)
	if a.json {
		err = terminal.PrintJSON(found)
	} else {
		show.Evidence(found, claims, objections)
	}
	if err == nil && len(objections) > 0 {
		return exitCode(1)
	}
	return err
}

func (a *app) attestMeasureCommand() *cobra.Command {
	var o attestOptions
	var agent string
	cmd := o.register(a.command(spec{
		use: "measure [--roots DIR] [SAMPLE_DIR]", short: "Print this machine's measurements as the matrix takes them",
		long: "measure collects evidence here, or reads it from SAMPLE_DIR, and prints a platform that allows exactly that state.\n" +
			"Before an upgrade, run it on a machine that has the upgrade, and add the new state to the platform's allow list.",
		example: "behalf attest measure --roots maker-roots --agent 'build-*'", args: -1,
		run: func(_ context.Context, args []string) error { return a.measure(&o, agent, args) },
	}), true)
	cmd.Flags().StringVar(&agent, "agent", "NAME", "the `NAME` of the agents that must be on it; * stands for anything")
	cmd.Flags().StringVar(&o.save, "save", "", "only save the evidence in `DIR`, to be measured or verified elsewhere")
	return cmd
}

func (a *app) measure(o *attestOptions, agent string, args []string) error {
	e, err := a.evidence(o, args)
	if err != nil {
		return err
	}
	if o.save != "" {
		for name, content := range e.Files {
			if err := durable.Write(filepath.Join(o.save, name), content); err != nil {
				return err
			}
		}
		say("saved evidence of the kind %s; next: behalf attest measure --kind %[1]s --roots DIR %s",
			e.Kind, text.Quote(o.save))
		return nil
	}
	v, err := a.verifier(o)
	if err != nil {
		return err
	}
	claims, objection := v.Authenticate(e)
	if objection != nil {
		return problem.Local(objection.Detail,
			"--roots needs the root and any certificates between; behalf attest refresh fetches those that the maker publishes, and collateral")
	}
	p := &attest.Platform{Name: text.ToName(string(e.Kind)+"-machines", "machines"), Kind: e.Kind,
		Agents: []string{agent}, Rules: *claims.Suggest()}
	p.NeedCRL = true
	fmt.Print("attestation:\n  roots: |\n")
	for line := range strings.Lines(string(claims.Trusted)) {
		fmt.Print("    ", line)
	}
	fmt.Print("  platforms:\n", policy.FormatPlatform(p))
	if agent == "NAME" {
		say("replace NAME with the agents that must be on it, or it applies to none")
	}
	say("with this, such an agent has the assurance %s: %s", policy.AssuranceOf(claims), claims.Meaning())
	for _, o := range claims.Objections(&p.Rules) {
		say("warning: it would be refused: %s", o.Detail)
	}
	return nil
}

func (a *app) attestRefreshCommand() *cobra.Command {
	var o attestOptions
	return o.register(a.command(spec{
		use: "refresh [SAMPLE_DIR]", short: "Fetch the vendor's collateral for this machine's evidence",
		long: "refresh fetches revocation lists, firmware ratings and certificates into the home, or into SAMPLE_DIR for the evidence there.\n" +
			"A run sends them with its evidence, so verifying needs no network. Intel's last 30 days: run this daily.",
		example: "behalf attest refresh", args: -1,
		run: func(ctx context.Context, args []string) error {
			if _, err := a.connect.Config(); err != nil && len(args) == 0 {
				return err
			}
			e, err := a.evidence(&o, args)
			if err != nil {
				return err
			}
			dir := append(args, filepath.Join(a.home.Collateral(), string(e.Kind)))[0]
			names, err := measure.Refresh(ctx, &http.Client{Timeout: time.Minute}, e, dir)
			switch {
			case err != nil:
				return problem.Local(err.Error(), "the collateral that was there is kept; try again later")
			case len(names) == 0:
				say("this evidence of the kind %s needs no collateral", e.Kind)
			default:
				say("fetched %s into %s", strings.Join(names, ", "), dir)
			}
			return nil
		},
	}), false)
}
