package main

import (
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/behalf-iam/behalf/internal/cli"
	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/need"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

var update = flag.Bool("update", false, "write docs/reference/cli.md from the command tree")

func referencePage(t *testing.T, name string) string {
	t.Helper()
	return string(must.Get(fs.ReadFile(testRelease(t).source, "docs/reference/"+name)))
}

func TestTheLogsReferenceHasEveryType(t *testing.T) {
	t.Parallel()
	page := referencePage(t, "log.md")
	for _, name := range entry.Types() {
		if !strings.Contains(page, "\n| `"+name+"` |") {
			t.Errorf("docs/reference/log.md has no row for %s", name)
		}
	}
}

func TestThePolicysReferenceHasEveryKey(t *testing.T) {
	t.Parallel()
	// Each page describes the keys that these files of internal/policy read.
	readers := map[string][]string{
		"people-yaml.md":        {"people.go", "idp.go", "partners.go", "policy.go"},
		"tools-yaml.md":         {"tools.go", "credential.go", "mcp.go", "aws.go", "enforcers.go", "partners.go"},
		"matrix-yaml.md":        {"matrix.go", "limits.go", "attestation.go", "sigstore.go"},
		"catalog-yaml.md":       {"catalog.go", "checker.go", "watch.go"},
		"relations-fga-yaml.md": {"relations.go", "related.go"},
		// An example in the catalog has the fields of a rule's input.
		"policy-files.md": {"catalog.go", "yaml.go"},
	}
	described := map[string]string{}
	for page, files := range readers {
		for _, name := range files {
			described[name] += referencePage(t, page)
		}
	}
	source := testRelease(t).source
	found := 0
	for _, name := range must.Get(fs.Glob(source, "internal/policy/*.go")) {
		if strings.HasSuffix(name, "_test.go") {
			continue
		}
		for _, key := range keysRead(must.Get(fs.ReadFile(source, name))) {
			found++
			if !strings.Contains(described[path.Base(name)], "`"+key+"`") {
				t.Errorf("%s reads the key %s, and the pages that this test lists for that file lack the key", name, key)
			}
		}
	}
	if found < 100 {
		t.Errorf("only %d keys were found, so the parser no longer reads them as this test expects", found)
	}
}

// keysRead returns the keys that a file of the policy's parser declares or reads by a literal name.
func keysRead(source []byte) (keys []string) {
	methods := []string{"document", "fields", "get", "filled", "need"}
	for node := range ast.Preorder(must.Get(parser.ParseFile(token.NewFileSet(), "", source, 0))) {
		call, ok := node.(*ast.CallExpr)
		if !ok {
			continue
		}
		method, ok := call.Fun.(*ast.SelectorExpr)
		if !ok || !slices.Contains(methods, method.Sel.Name) {
			continue
		}
		for _, arg := range call.Args {
			if literal, ok := arg.(*ast.BasicLit); ok && literal.Kind == token.STRING {
				keys = append(keys, must.Get(strconv.Unquote(literal.Value)))
			}
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// This test is not parallel, so that the page is written before the other tests read it.
func TestTheCommandReferenceIsCurrent(t *testing.T) {
	want := commandReference(cli.Commands())
	if *update {
		name := filepath.Join(need.Root(t), "docs", "reference", "cli.md")
		if err := os.WriteFile(name, []byte(want), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if referencePage(t, "cli.md") != want {
		t.Errorf("docs/reference/cli.md is out of date: run go test ./internal/dev/dist -run %s -update", t.Name())
	}
}

const commandReferenceIntroduction = `# Commands

<!-- This page is generated. To change it, change the command, and see "The manual's tests" in dev/testing.md. -->

This page lists every command and flag, in the words of the command's own help.
[The home, signing and runs](home.md) describes what all commands share.

| Command | What it does |
|---|---|
`

// commandReference returns the page that describes root and every command below it.
func commandReference(root *cobra.Command) string {
	var page strings.Builder
	page.WriteString(commandReferenceIntroduction)
	for _, cmd := range root.Commands() {
		if cmd.IsAvailableCommand() {
			fmt.Fprintf(&page, "| [`%s`](#%s) | %s |\n", cmd.CommandPath(), pageName(cmd), markdown(cmd.Short))
		}
	}
	page.WriteString("\n## Flags of every command\n")
	writeFlags(&page, root.PersistentFlags())
	writeCommands(&page, root, "##")
	return page.String()
}

func writeCommands(page *strings.Builder, parent *cobra.Command, heading string) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		fmt.Fprintf(page, "\n%s %s\n\n%s.\n", heading, cmd.CommandPath(), markdown(cmd.Short))
		synopsis := cmd.UseLine()
		if cmd.HasAvailableSubCommands() {
			synopsis = cmd.CommandPath() + " COMMAND [flags]"
		}
		fmt.Fprintf(page, "\n```\n%s\n```\n", synopsis)
		if details := strings.TrimSpace(strings.TrimPrefix(cmd.Long, cmd.Short+".")); details != "" {
			fmt.Fprintf(page, "\n%s\n", markdown(details))
		}
		writeFlags(page, cmd.LocalFlags())
		if cmd.Example != "" && !cmd.HasAvailableSubCommands() {
			fmt.Fprintf(page, "\nFor example:\n\n```sh%s\n```\n", strings.ReplaceAll("\n"+cmd.Example, "\n  ", "\n"))
		}
		writeCommands(page, cmd, heading+"#")
	}
}

func writeFlags(page *strings.Builder, flags *pflag.FlagSet) {
	if !flags.HasAvailableFlags() {
		return
	}
	page.WriteString("\n| Flag | Meaning |\n|---|---|\n")
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		value, usage := describeFlag(f)
		written := strings.TrimSpace("--" + f.Name + " " + value)
		if f.Shorthand != "" {
			written = "-" + f.Shorthand + ", " + written
		}
		usage = strings.ReplaceAll(markdown(usage), "\n", " ")
		fmt.Fprintf(page, "| `%s` | %s |\n", strings.ReplaceAll(written, "|", `\|`), usage)
	})
}

// markdown escapes less than a manual page must, so that the page is also easy to read as plain text.
func markdown(s string) string {
	return strings.NewReplacer(`\`, `\\`, "*", `\*`, "`", "\\`", "<", `\<`, "|", `\|`, "~", `\~`).Replace(s)
}
