package repo

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// Signing says how a person's git signs.
type Signing struct {
	// On has the settings that have git sign without being asked.
	On []string
	// Key is the private key's file, or GnuPG's folder. It is empty if an agent program has the key.
	Key string
	// Keyring says that Key is GnuPG's folder, which must be writable to be used.
	Keyring bool
}

// SigningOf reads a configuration.
func SigningOf(config gitconfig.Entries, getenv func(string) string) (s Signing) {
	for _, key := range []string{"commit.gpgsign", "tag.gpgsign", "tag.forcesignannotated", "push.gpgsign"} {
		// Any entry counts, since an entry may be in a file that is included only for some repositories.
		if slices.ContainsFunc(config, func(e gitconfig.Entry) bool { return e.Key == key && e.True() }) {
			s.On = append(s.On, key)
		}
	}

	home := getenv("HOME")
	key := config.Last("user.signingkey").Value
	switch {
	case config.Last("gpg.format").Value != "ssh":
		s.Key = cmp.Or(getenv("GNUPGHOME"), filepath.Join(home, ".gnupg"))
		s.Keyring = true
	case strings.HasPrefix(key, "~/") || filepath.IsAbs(key):
		private := strings.TrimSuffix(gitconfig.Path(key, home, ""), ".pub")
		if paths.Exists(private) && !paths.IsDir(private) {
			s.Key = private
		}
	}
	return s
}

// Off returns the settings that turn signing off.
func (s Signing) Off() (settings gitconfig.Entries) {
	for _, key := range s.On {
		settings = append(settings, gitconfig.Entry{Key: key, Value: "false"})
	}
	return settings
}
