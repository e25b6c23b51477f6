package launch

import (
	"os"
	"path/filepath"
	"slices"

	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// An MCPWay says how to reach the MCP tools of a run. It is left in the run's folder,
// because clients start their servers with few of their own variables.
type MCPWay struct {
	Proxy string            `json:"proxy"`
	Hosts map[string]string `json:"hosts"` // by tool
}

const mcpWayFile = "mcp.json"

// MCPHosts returns the host of each MCP tool, by its name.
func MCPHosts(tools []api.ToolHint) map[string]string {
	hosts := map[string]string{}
	for _, tool := range tools {
		if tool.MCP {
			hosts[tool.Name] = tool.Host
		}
	}
	return hosts
}

// EnclosingRun returns the way of the run that this process is inside, or nil.
func EnclosingRun() *MCPWay {
	// A run puts its folder's bin first in PATH, which clients do pass on.
	for _, inside := range slices.Concat([]string{os.Getenv(run.SocketVariable)}, filepath.SplitList(os.Getenv("PATH")), []string{isolate.RunDir + "/bin"}) {
		way, dir := new(MCPWay), filepath.Dir(inside)
		if _, err := os.Stat(filepath.Join(dir, isolate.DelegationSocket)); err == nil && filepath.IsAbs(dir) && home.ReadJSON(filepath.Join(dir, mcpWayFile), way) == nil {
			return way
		}
	}
	return nil
}
