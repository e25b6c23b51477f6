package cli

import (
	"context"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// Commands returns the tree of commands, for those that document it.
func Commands() *cobra.Command { return new(app).commands() }

// addHelp adds what the program says about itself. It needs the tree to be complete.
func (a *app) addHelp(root *cobra.Command) {
	root.Version = thisBuild().String()
	root.Flags().Bool("version", false, "show the version") // or cobra would take -v for it too
	root.AddCommand(a.versionCommand(), a.completionCommand())
	root.InitDefaultHelpCmd()
	for _, cmd := range root.Commands() {
		if cmd.Name() == "help" {
			cmd.Example = "  behalf help policy sign"
		}
	}
	lendExamples(root)
}

// lendExamples gives a group that has no example the first line of each of its commands'.
func lendExamples(cmd *cobra.Command) {
	var lines []string
	for _, c := range cmd.Commands() {
		lendExamples(c)
		if !c.Hidden {
			first, _, _ := strings.Cut(c.Example, "\n")
			lines = append(lines, first)
		}
	}
	if cmd.Example == "" {
		cmd.Example = strings.Join(lines, "\n")
	}
}

// completionCommand stands in for cobra's own, which answers an unknown shell with
// its help and success, so that the help ends up in the person's start-up files.
func (a *app) completionCommand() *cobra.Command {
	var cmd *cobra.Command
	cmd = a.command(spec{
		use: "completion SHELL", short: "Print the script with which a shell completes commands and flags",
		long: "SHELL is bash, zsh, fish or powershell. Put that shell's example in its start-up file.\n" +
			"bash needs the package bash-completion, and zsh needs compinit to have run.",
		example: "source <(behalf completion bash)\nsource <(behalf completion zsh)\nbehalf completion fish | source\n" +
			"behalf completion powershell | Out-String | Invoke-Expression",
		args: 1,
		run:  func(_ context.Context, args []string) error { return WriteCompletion(os.Stdout, cmd.Root(), args[0]) },
	})
	cmd.ValidArgs = shells()
	return cmd
}

func shells() []string { return []string{"bash", "zsh", "fish", "powershell"} }

// WriteCompletion writes a shell's completion script.
func WriteCompletion(w io.Writer, root *cobra.Command, shell string) error {
	switch shell {
	case "bash":
		return root.GenBashCompletionV2(w, true)
	case "zsh":
		return root.GenZshCompletion(w)
	case "fish":
		return root.GenFishCompletion(w, true)
	case "powershell":
		return root.GenPowerShellCompletionWithDesc(w)
	}
	return usagef("unknown shell %q: %s", shell, text.Suggest(shell, shells()))
}
