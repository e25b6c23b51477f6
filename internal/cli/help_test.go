package cli

import (
	"errors"
	"fmt"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func TestEveryCommandHasHelp(t *testing.T) {
	t.Parallel()
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		if cmd.Hidden {
			return
		}
		path := cmd.CommandPath()
		if cmd.Short == "" {
			t.Errorf("%s has no description", path)
		}
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if f.Usage == "" {
				t.Errorf("%s --%s has no description", path, f.Name)
			}
		})
		shown := false
		for _, args := range invocations(cmd.Example) {
			found, err := parseExample(args)
			if err != nil {
				t.Errorf("the example %q of %s: %v", args, path, err)
			}
			shown = shown || strings.HasPrefix(found+" ", path+" ")
		}
		if !shown {
			t.Errorf("%s has no example of itself", path)
		}
		for _, c := range cmd.Commands() {
			check(c)
		}
	}
	check(Commands())
}

func TestBadExamplesAreCaught(t *testing.T) {
	t.Parallel()
	for _, example := range []string{
		"behalf status --jsno", "behalf policy sing", "behalf run --for soon -- true", "behalf serve --tls-cert cert.pem",
		"echo 'a | b' | behalf secret set name --form x", `cat "$(behalf log kye)"`,
	} {
		if !slices.ContainsFunc(invocations(example), func(args []string) bool { _, err := parseExample(args); return err != nil }) {
			t.Errorf("%s passes for a good example", example)
		}
	}
}

// invocations returns the arguments of each use of behalf in some lines of shell.
func invocations(script string) (all [][]string) {
	var args []string
	inside := false
	for _, word := range regexp.MustCompile(`#.*|[\n|;&<>()]|(?:'[^']*'|"[^"]*"|[^\s|;&<>()'"])+`).FindAllString(script+"\n", -1) {
		if inner, ok := strings.CutPrefix(word, `"$(`); ok {
			all = append(all, invocations(strings.TrimSuffix(inner, `)"`))...)
		}
		switch ends := strings.ContainsAny(word[:1], "#\n|;&<>()"); {
		case inside && ends:
			all, args, inside = append(all, args), nil, false
		case inside:
			args = append(args, strings.NewReplacer(`'`, "", `"`, "").Replace(word))
		default:
			inside = word == "behalf"
		}
	}
	return all
}

// parseExample returns the path of the command that args name. Each has a new tree, since flags keep their values.
func parseExample(args []string) (string, error) {
	cmd, rest, err := Commands().Find(args)
	if err != nil {
		return "", err
	}
	if err := cmd.ParseFlags(rest); err != nil {
		return cmd.CommandPath(), err
	}
	if cmd.HasAvailableSubCommands() && cmd.Flags().NArg() > 0 {
		return cmd.CommandPath(), fmt.Errorf("unknown command %q", cmd.Flags().Arg(0))
	}
	return cmd.CommandPath(), errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
}

func TestDescribeBuild(t *testing.T) {
	t.Parallel()
	checkout := &debug.BuildInfo{Main: debug.Module{Version: "v0.3.0+dirty"},
		Settings: []debug.BuildSetting{{Key: "vcs.revision", Value: "0123456789abcdef"}, {Key: "vcs.modified", Value: "true"}}}
	for want, got := range map[string]build{
		"v1.0.0 (commit 0123456789ab, modified, go":       describeBuild("v1.0.0", checkout),
		"v0.3.0+dirty (commit 0123456789ab, modified, go": describeBuild("", checkout),
		"(devel) (go": describeBuild("", new(debug.BuildInfo)),
	} {
		if !strings.HasPrefix(got.String(), want) {
			t.Errorf("got %s, want %s...", got, want)
		}
	}
}
