package connect

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/daemon"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/home"
)

// Config returns the home's configuration, which is empty if there is no home yet.
func (c *Connector) Config() (*home.Config, error) {
	// Isolation is what stops an agent. This check only saves the agent from a confusing error.
	if os.Getenv(run.SocketVariable) != "" {
		return nil, problem.Local("this is inside a run, and an agent cannot act as its person",
			"run the command in a terminal of your own")
	}
	if c.Home == "" {
		_, err := home.Find(os.Getenv("BEHALF_HOME"))
		return nil, err
	}
	return c.Home.Config()
}

// NeedHome is Config for a command that needs a home with a server of its own.
func (c *Connector) NeedHome() (*home.Config, error) {
	config, err := c.Config()
	if err != nil || config.Founded {
		return config, err
	}
	if err := c.refuseIfJoined(); err != nil {
		return config, err
	}
	return config, problem.Local(fmt.Sprintf("there is no home at %s", c.Home),
		"make one with behalf init or behalf tool add, or name another with BEHALF_HOME or --server")
}

// refuseIfJoined refuses a person's command in a home that has no server, and holds agents of another server.
func (c *Connector) refuseIfJoined() error {
	joined := c.Home.JoinedAgents()
	if len(joined) == 0 {
		return nil
	}
	return problem.Local("this home only holds agents that joined another server: "+strings.Join(joined, ", "),
		"a person does that on their own machine, and gives such an agent its scopes with behalf grant")
}

// EnsureHome calls create unless the home has a server of its own, and reports whether it made the home.
// Only if besideJoined is set does it put a server beside agents that have another server.
func (c *Connector) EnsureHome(besideJoined bool, create func(*home.Config) error) (made bool, err error) {
	if config, err := c.Config(); err != nil || config.Founded {
		return false, err
	}
	if err := c.refuseIfJoined(); err != nil && !besideJoined {
		return false, err
	}
	if err := os.MkdirAll(string(c.Home), 0o700); err != nil {
		return false, err
	}
	// Several first runs may start at once.
	lock := flock.New(c.Home.Path("init.lock"))
	if err := lock.Lock(); err != nil {
		return false, err
	}
	defer lock.Close()
	config, err := c.Config()
	if err != nil || config.Founded {
		return false, err
	}
	if err := create(config); err != nil {
		return false, err
	}
	config.Founded = true
	return true, c.Home.SaveConfig(config)
}

// EnsureServer starts the home's server in the background, unless that is running or the command is for another server.
func (c *Connector) EnsureServer(ctx context.Context) error {
	if c.Server != "" {
		return nil
	}
	pid, err := daemon.Ensure(ctx, c.Home)
	if pid != 0 {
		c.Say("started a local server in the background (process %d); stop it with: behalf stop", pid)
	}
	return err
}

// NeedServer is EnsureServer for a command that has not yet checked that there is a home.
func (c *Connector) NeedServer(ctx context.Context) error {
	if c.Server != "" {
		return nil
	}
	if _, err := c.NeedHome(); err != nil {
		return err
	}
	return c.EnsureServer(ctx)
}
