package cli

import (
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/server"
)

// serverConfig is the configuration that every command starts from when it opens the home's server:
// init, serve, and any command that finds the server stopped.
func (a *app) serverConfig() server.Config {
	return server.Config{Home: a.home, Integrations: a.integrations}
}

// withConnector gives the command its way to a server for the length of a call.
func (a *app) withConnector(readOnly bool, run func() error) error {
	warn := func(err error) { say("warning: closing the home: %v", err) }
	local := &server.Dialer{Config: a.serverConfig(), Warn: warn}
	defer local.Wait()
	a.connect = &connect.Connector{
		Terminal:    connect.Terminal{Say: say, Ask: terminal.Ask, AskHidden: terminal.AskHidden},
		Home:        a.home,
		Server:      a.server,
		SSHKey:      a.sshKey,
		ReadOnly:    readOnly,
		Engines:     a.integrations.Engines,
		KeyServices: a.integrations.KeyServices,
		DialHome:    local.DialContext,
	}
	err := run()
	for _, caught := range a.connect.Close() {
		report(caught)
	}
	return err
}
