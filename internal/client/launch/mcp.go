package launch

import (
	"os"
	"path/filepath"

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
	inside := []string{os.Getenv(run.SocketVariable)}
	inside = append(inside, filepath.SplitList(os.Getenv("PATH"))...)
	inside = append(inside, isolate.RunDir+"/bin")
	for _, path := range inside {
		dir := filepath.Dir(path)
		if _, err := os.Stat(filepath.Join(dir, isolate.DelegationSocket)); err != nil || !filepath.IsAbs(dir) {
			continue
		}
		way := new(MCPWay)
		if home.ReadJSON(filepath.Join(dir, mcpWayFile), way) == nil {
			return way
		}
	}
	return nil
}
