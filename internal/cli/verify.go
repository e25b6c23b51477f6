package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/authority/audit"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/jwt"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// maxProof has room for a policy's entry, with all its files.
const maxProof = 64 << 20

type verifyOptions struct {
	key, idpKeys string
	extends      []string
	treeOnly     bool
}

// A verification is the report of log verify.
type verification struct {
	OK bool `json:"ok"`
	*ledger.Report
	Extends  int            `json:"extends,omitzero"` // so many earlier checkpoints
	Replayed *audit.Summary `json:"replayed,omitzero"`
	Entry    *entry.Entry   `json:"entry,omitzero"` // of a proof
}

func (a *app) logVerifyCommand() *cobra.Command {
	var o verifyOptions
	cmd := a.command(spec{
		use: "verify PATH --key KEY", short: "Verify an export, a proof or an archive file, with no server and no home",
		long: "For an export, verify checks that KEY signed exactly these entries. It then checks each sign-off, policy, grant and admission,\n" +
			"and decides each request again. For a proof or an archive file, it checks that KEY signed those entries.",
		example: "behalf log verify audit --key \"$(behalf log key)\"\nbehalf log verify audit --key log.key --extends last-month/checkpoint",
		args:    1, reports: true,
		run: func(ctx context.Context, args []string) error {
			checks, err := o.audit()
			if err != nil {
				return err
			}
			checks.Engines = a.integrations.Engines
			v, err := o.verify(ctx, checks, args[0])
			if _, usage := errors.AsType[usageError](err); usage {
				return err
			}
			switch {
			case err == nil && a.json:
				return terminal.PrintJSON(v)
			case err == nil:
				v.print()
				return nil
			case !a.json:
				return fmt.Errorf("the log does not verify: %s", err.Error())
			}
			failed := map[string]any{"ok": false, "error": err.Error()}
			if breach, ok := errors.AsType[*audit.Breach](err); ok {
				failed["breach"] = breach
			}
			return cmp.Or(terminal.PrintJSON(failed), error(exitCode(1)))
		},
	})
	f := cmd.Flags()
	f.StringVar(&o.key, "key", "", "the verifier `KEY`, or a file that holds it")
	f.StringArrayVar(&o.extends, "extends", nil,
		"check that the export extends the checkpoint in `FILE`: an earlier export's, a proof, or a witness's")
	f.StringVar(&o.idpKeys, "idp-keys", "", "accept only logins that a key of the JWKS in `FILE` signed")
	f.BoolVar(&o.treeOnly, "tree-only", false, "check only that KEY signed these entries")
	cmd.MarkFlagsMutuallyExclusive("tree-only", "idp-keys")
	return cmd
}

func (o *verifyOptions) audit() (checks audit.Config, err error) {
	checks.Key = o.key
	if o.key == "" {
		return checks, usagef("--key is needed: it is what behalf log key prints")
	}
	if _, notKey := checkpoint.NewVerifier(o.key); notKey != nil {
		checks.Key, err = terminal.ReadInput(o.key, 4096)
	}
	if _, notKey := checkpoint.NewVerifier(checks.Key); err != nil || notKey != nil {
		return checks, usagef("--key is neither the line that behalf log key prints, nor a file that holds it")
	}
	for _, path := range o.extends {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			path = filepath.Join(path, ledger.CheckpointFile)
		}
		content, err := terminal.ReadInput(path, maxProof)
		if err != nil {
			return checks, err
		}
		head := checkpoint.Head{Checkpoint: strings.TrimSpace(strings.ReplaceAll(content, "\r\n", "\n")) + "\n"}
		_ = codec.UnmarshalLoose([]byte(content), &head) // if it is no JSON, it is the checkpoint itself
		checks.Earlier = append(checks.Earlier, head.Checkpoint)
	}
	if o.idpKeys != "" {
		var set jwt.KeySet
		content, err := terminal.ReadInput(o.idpKeys, 1<<20)
		if err != nil {
			return checks, err
		}
		if json.Unmarshal([]byte(content), &set) != nil || len(set.Keys) == 0 {
			return checks, usagef("--idp-keys takes a file of JSON with \"keys\", as the IdP's jwks_uri serves")
		}
		checks.IdPKeys = set.Keys
	}
	return checks, nil
}

func (o *verifyOptions) verify(ctx context.Context, checks audit.Config, path string) (v *verification, err error) {
	v = &verification{OK: true, Extends: len(o.extends)}
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		if len(o.extends) > 0 || o.idpKeys != "" {
			return nil, usagef("--extends and --idp-keys are for an export's folder")
		}
		return v, v.verifyFile(path, checks.Key)
	}
	if files, _ := fs.Glob(os.DirFS(path), "*.jsonl.gz"); len(files) > 0 {
		return nil, usagef("%s holds archive files: name one of them", path)
	}
	if terminal.Is(os.Stderr) {
		defer fmt.Fprint(os.Stderr, "\r\x1b[K")
		checks.Progress = terminal.ProgressBar()
	}
	if export := (ledger.Folder{FS: os.DirFS(path)}); o.treeOnly {
		v.Report, err = ledger.Verify(ctx, export, checks.Key,
			ledger.Checks{Earlier: checks.Earlier, Progress: checks.Progress})
	} else {
		v.Report, v.Replayed, err = checks.Run(ctx, export)
	}
	return v, err
}

func (v *verification) verifyFile(path, key string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	r := bufio.NewReader(f)
	if start, _ := r.Peek(2); string(start) == "\x1f\x8b" {
		v.Report, err = ledger.VerifyArchive(r, key)
		return err
	}
	var proof ledger.Proof
	content, err := terminal.ReadInput(path, maxProof)
	if err != nil || codec.Unmarshal([]byte(content), &proof) != nil || proof.Entry == "" {
		return errors.New("this is neither a proof from behalf log prove nor an archive file, unchanged; for an export, name its folder")
	}
	v.Entry, v.Report, err = proof.Verify(key)
	return err
}

func (v *verification) print() {
	switch {
	case v.Entry != nil:
		terminal.PrintLine("verified entry %d of %d under root %s", v.First, v.Size, v.Root)
		terminal.PrintLine("%s  %s  %s", terminal.Clock(v.Entry.Time), v.Entry.Type, story.Summary(v.Entry))
	case v.Entries < v.Size:
		terminal.PrintLine("verified entries %d to %d of %d under root %s",
			v.First, v.First+v.Entries-1, v.Size, v.Root)
	default:
		terminal.PrintLine("verified %s under root %s", text.Count(v.Entries, "entry", "entries"), v.Root)
	}
	if v.Extends > 0 {
		terminal.PrintLine("it extends %s", text.Count(v.Extends, "earlier checkpoint", "earlier checkpoints"))
	}
	if v.Erased > 0 {
		terminal.PrintLine("the arguments of %s have been erased", text.Count(v.Erased, "request", "requests"))
	}
	f := v.Replayed
	if f == nil {
		return
	}
	terminal.PrintLine("checked %s, %s, %s and %s (%d with hardware evidence), and replayed %s",
		text.Count(f.SignOffs, "sign-off", "sign-offs"),
		text.Count(f.Policies, "policy version", "policy versions"), text.Count(f.Grants, "grant", "grants"),
		text.Count(f.Admissions, "admission", "admissions"), f.Evidence,
		text.Count(f.Decisions, "decision", "decisions"))
	terminal.PrintLine("all authority descends from the first owners' keys, which you should know: %s",
		strings.Join(f.Founders, " "))
	if len(f.Partners) > 0 {
		terminal.PrintLine("note: the policy trusts these partners to say which people signed their agents' grants: %s",
			strings.Join(f.Partners, " "))
	}
	if len(f.IdPKeys) > 0 {
		terminal.PrintLine("note: only the server says that these keys are the IdP's; check them with --idp-keys: %s",
			strings.Join(f.IdPKeys, " "))
	}
	if f.Unjudged > 0 {
		terminal.PrintLine("note: without their arguments, the rules could not be replayed for %s",
			text.Count(f.Unjudged, "decision", "decisions"))
	}
	if f.Activations > 0 {
		terminal.PrintLine("note: for %s, only the server saw that the TPM holds its endorsement key",
			text.Count(f.Activations, "admission", "admissions"))
	}
	if f.Backdated > 0 {
		terminal.PrintLine("note: the server's clock went back at entry %d; %s dated before an earlier one",
			f.FirstBackdated, text.Count(f.Backdated, "entry is", "entries are"))
	}
	for _, index := range f.Restored {
		terminal.PrintLine("note: in entry %d an owner acknowledged a restore from a backup, so entries before it may be lost",
			index)
	}
}
