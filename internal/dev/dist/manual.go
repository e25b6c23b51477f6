package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// addManual adds a page for cmd and each command below it. cobra's own generator uses the same
// library, but takes the stars of a scope for emphasis, and leaves out the names of flags' values.
func (r *release) addManual(files tree, cmd *cobra.Command) {
	var page strings.Builder
	fmt.Fprintf(&page, "%% %q 1 %q %q \"behalf manual\"\n", strings.ToUpper(pageName(cmd)), r.time.Format(time.DateOnly), "behalf "+r.version[1:])
	section := func(title, body string) {
		if body != "" {
			fmt.Fprintf(&page, "# %s\n%s\n\n", title, body)
		}
	}
	synopsis, commands := cmd.UseLine(), ""
	if cmd.HasAvailableSubCommands() {
		synopsis = cmd.CommandPath() + " COMMAND [flags]"
	}
	for _, c := range cmd.Commands() {
		if c.IsAvailableCommand() {
			commands += fmt.Sprintf("**%s**(1)\n: %s\n\n", pageName(c), escape(c.Short))
			r.addManual(files, c)
		}
	}
	section("NAME", pageName(cmd)+" - "+escape(cmd.Short))
	section("SYNOPSIS", "**"+cmd.CommandPath()+"**"+escape(strings.TrimPrefix(synopsis, cmd.CommandPath())))
	section("DESCRIPTION", strings.ReplaceAll(escape(cmp.Or(cmd.Long, cmd.Short+".")), ".\n", ".\n\n"))
	section("COMMANDS", commands)
	section("OPTIONS", options(cmd.LocalFlags()))
	section("GLOBAL OPTIONS", options(cmd.InheritedFlags()))
	section("EXAMPLES", "```"+strings.ReplaceAll("\n"+cmd.Example, "\n  ", "\n")+"\n```")
	if cmd.HasParent() {
		section("SEE ALSO", "**"+pageName(cmd.Parent())+"**(1)")
	} else {
		section("EXIT STATUS", "1 for a refusal or a failed check, and 2 for wrong usage. **behalf run** passes on its command's.")
	}
	files["man/man1/"+pageName(cmd)+".1"] = plain(md2man.Render([]byte(page.String())))
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func options(flags *pflag.FlagSet) string {
	var list strings.Builder
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		if f.Shorthand != "" {
			fmt.Fprintf(&list, "**-%s**, ", f.Shorthand)
		}
		fmt.Fprintf(&list, "**--%s**", f.Name)
		value, usage := describeFlag(f)
		if value != "" {
			fmt.Fprintf(&list, " *%s*", escape(value))
		}
		fmt.Fprintf(&list, "\n: %s\n\n", escape(usage))
	})
	return list.String()
}

// describeFlag returns the name of a flag's value, and the flag's help with its default.
func describeFlag(f *pflag.Flag) (value, usage string) {
	value, usage = pflag.UnquoteUsage(f)
	switch f.DefValue {
	case "", "0", "0s", "false", "[]":
	default:
		if !strings.Contains(usage, "(default") {
			usage += " (default " + f.DefValue + ")"
		}
	}
	return value, usage
}

// escape keeps Markdown from reading anything into plain text.
func escape(s string) string {
	return strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "`", "\\`", "[", `\[`, "]", `\]`, "<", `\<`, ">", `\>`, "#", `\#`, "|", `\|`, "~", `\~`, ":", `\:`).Replace(s)
}
