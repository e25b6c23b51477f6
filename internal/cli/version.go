package cli

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/cli/terminal"
)

// version is set by the linker's -X, which can set nothing but a variable. Without
// it, the version is the one that Go derives from the checkout.
var version string

// A build is the report of behalf version.
type build struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Modified bool   `json:"modified,omitzero"` // the checkout had changes that were not committed
	Go       string `json:"go"`
	Platform string `json:"platform"`
	Cgo      bool   `json:"cgo"` // PKCS#11 needs it
}

func thisBuild() build {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		info = new(debug.BuildInfo)
	}
	return describeBuild(version, info)
}

func describeBuild(linked string, info *debug.BuildInfo) build {
	settings := map[string]string{}
	for _, s := range info.Settings {
		settings[s.Key] = s.Value
	}
	return build{Version: cmp.Or(linked, info.Main.Version, "(devel)"), Commit: settings["vcs.revision"],
		Modified: settings["vcs.modified"] == "true",
		Go:       runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH, Cgo: settings["CGO_ENABLED"] == "1"}
}

func (b build) String() string {
	details := b.Go + ", " + b.Platform
	if b.Modified {
		details = "modified, " + details
	}
	if b.Commit != "" {
		details = fmt.Sprintf("commit %.12s, %s", b.Commit, details)
	}
	if b.Cgo {
		details += ", cgo"
	}
	return b.Version + " (" + details + ")"
}

func (a *app) versionCommand() *cobra.Command {
	return a.command(spec{
		use: "version", short: "Show this program's version, and how it was built",
		example: "behalf version\nbehalf version --json", reports: true,
		run: func(context.Context, []string) error {
			if a.json {
				return terminal.PrintJSON(thisBuild())
			}
			terminal.PrintLine("behalf version %s", thisBuild())
			return nil
		},
	})
}
