package surface

import (
	"fmt"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/behalf-iam/behalf/internal/cli"
)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	t.Parallel()
	wantAll(t, "commands.txt", describeCommand(cli.Commands()))
}

// describeCommand returns a line for a command, for each of its aliases and flags, and for all that is below it.
// An inherited flag is listed under each command, so a flag may move up or down the tree.
func describeCommand(cmd *cobra.Command) []string {
	path := cmd.CommandPath()
	lines := []string{path}
	for _, alias := range cmd.Aliases {
		lines = append(lines, fmt.Sprintf("%s, alias %s", path, alias))
	}
	describeFlag := func(flag *pflag.Flag) {
		lines = append(lines, fmt.Sprintf("%s --%s %s", path, flag.Name, flag.Value.Type()))
		if flag.Shorthand != "" {
			lines = append(lines, fmt.Sprintf("%s -%s is --%s", path, flag.Shorthand, flag.Name))
		}
	}
	cmd.LocalFlags().VisitAll(describeFlag)
	cmd.InheritedFlags().VisitAll(describeFlag)
	for _, below := range cmd.Commands() {
		lines = append(lines, describeCommand(below)...)
	}
	return lines
}
