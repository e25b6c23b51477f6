package cli

import "github.com/behalf-iam/behalf/internal/server"

// serverConfig is the configuration that every command starts from when it opens the home's server:
// init, serve, and any command that finds the server stopped.
func (a *app) serverConfig() server.Config {
	return server.Config{Home: a.home, Integrations: a.integrations}
}
