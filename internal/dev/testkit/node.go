package testkit

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/server"
)

// Node starts another node on the kit's database, in a home with a copy of the server's keys. Agents and
// people of the result meet that node, and have the same keys and witness as the kit's.
func (k *Kit) Node(options ...func(*server.Config)) *Kit {
	n := &Kit{T: k.T, Config: k.Config, Upstream: k.Upstream, Files: k.Files, signers: k.signers, logins: k.logins, skew: k.skew, people: k.people}
	n.Config.Home = home.Home(k.T.TempDir())
	Check(os.CopyFS(n.Config.Home.Server(), os.DirFS(k.Config.Home.Server())))
	Check(filepath.WalkDir(n.Config.Home.Server(), func(path string, _ fs.DirEntry, _ error) error { return os.Chmod(path, 0o700) }))
	for _, option := range options {
		option(&n.Config)
	}
	n.Start()
	k.T.Cleanup(n.Stop)
	return n
}

// Channel returns the address at which the server takes channels.
func (k *Kit) Channel() string { return k.Config.Home.Listening().Channel }
