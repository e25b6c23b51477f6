package isolate

import (
	"fmt"
	"os"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/codec"
)

// PackagedPath is where the Debian package puts this program.
const PackagedPath = "/usr/bin/behalf"

// AppArmorRestricts reports whether only programs with a profile may use user namespaces, as on Ubuntu 24.04.
func AppArmorRestricts() bool {
	setting, _ := os.ReadFile("/proc/sys/kernel/apparmor_restrict_unprivileged_userns") // only Ubuntu's kernels have it
	return strings.TrimSpace(string(setting)) == "1" && os.Geteuid() != 0
}

// AppArmorName returns the name of the profile, and of its file, for this program at a path.
func AppArmorName(program string) string {
	if program == PackagedPath {
		return "behalf"
	}
	return "behalf-" + codec.Hash([]byte(program))[:8]
}

// AppArmorProfile returns a profile that lets the program at a path use user namespaces, and confines the
// program no further.
func AppArmorProfile(program string) string {
	var pattern strings.Builder
	for _, c := range []byte(program) {
		switch {
		case strings.IndexByte(`*?[]{}^,\"@#`, c) >= 0:
			pattern.WriteString(`\` + string(c))
		case c < ' ':
			fmt.Fprintf(&pattern, `\%03o`, c)
		default:
			pattern.WriteByte(c)
		}
	}

	return fmt.Sprintf(`# behalf isolates agents in user namespaces. This lets it make them, and restricts nothing.

abi <abi/4.0>,
include <tunables/global>

profile %[1]s "%[2]s" flags=(unconfined) {
  userns,

  include if exists <local/%[1]s>
}
`, AppArmorName(program), &pattern)
}
