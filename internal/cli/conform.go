package cli

import (
	"context"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/policy/conform"
)

const profileUsage = "judge by the `PROFILE` ockam or idp (default: idp if the policy names one)"

func (a *app) conformCommand() *cobra.Command {
	var profileName, format string
	cmd := a.command(spec{
		use: "conform [DIR]", short: "Check the server, or a policy's folder, against the NHI IAM standard",
		long: "conform prints a row for each requirement, and exits with 1 if any fails.\n" +
			"With DIR it is a build gate, and needs no server and no home. Without, it checks the active policy and the standing grants.",
		example: "behalf conform\nbehalf conform policy --profile idp --format sarif > conform.sarif", args: -1,
		reports: true, readOnly: true,
		run: func(ctx context.Context, args []string) error {
			profile, err := conform.ParseProfile(profileName)
			switch {
			case err != nil:
				return usageError{err}
			case len(args) > 1 || len(args) == 1 && args[0] == "":
				return usagef("conform takes at most one folder")
			case !slices.Contains(conform.Formats(), format):
				return usagef("there is no format %q: use one of %s", format, strings.Join(conform.Formats(), ", "))
			case a.json && format != "text" && format != "json":
				return usagef("--json and --format name two formats: use one")
			case a.json:
				format = "json"
			}
			dir := strings.Join(args, "")
			r, err := a.conformance(ctx, dir, profile)
			if err != nil {
				return err
			}
			out, err := r.Format(format, dir)
			if err == nil {
				_, err = os.Stdout.Write(out)
			}
			if err == nil && !r.OK {
				err = exitCode(1)
			}
			return err
		},
	})
	cmd.Flags().StringVar(&profileName, "profile", "", profileUsage)
	cmd.Flags().StringVar(&format, "format", "text", "print `FORMAT`: "+strings.Join(conform.Formats(), ", "))
	return cmd
}

func (a *app) conformance(ctx context.Context, dir string, profile conform.Profile) (*conform.Report, error) {
	if dir != "" {
		files, err := a.connect.Draft(dir)
		if err != nil {
			return nil, err
		}
		return conform.CheckFiles(a.integrations.Engines, files, profile), nil
	}
	c, err := a.connect.Quietly(ctx)
	if err != nil {
		return nil, err
	}
	r := new(conform.Report)
	if err := c.Get(ctx, "/v1/conformance?profile="+string(profile), r); err != nil {
		return nil, err
	}
	if caught := a.connect.Caught(); caught != nil {
		r.Fail(conform.Finding{Requirement: conform.Provenance, Cause: caught.Detail, Fix: caught.Hint})
	}
	return r, nil
}
