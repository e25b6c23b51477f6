package main

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
)

// This file holds the rules on what may import what. They are about the packages' own files: a test may import anything.

const modulePrefix = "github.com/behalf-iam/behalf/"

// layers lists the folders from the top down. A package may import from its own row and from the rows below.
func layers() [][]string {
	return [][]string{
		{"internal/dev"}, // so nothing that is shipped imports it
		{"agent", "cmd"},
		{"internal/cli", "internal/demo"},
		{"internal/ext"},
		{"internal/server"},
		{"internal/client"},
		{"internal/authority"},
		{"internal/log"},
		{"internal/remote"},
		{"internal/protocol"},
		{"internal/policy"},
		{"internal/isolate"},
		{"internal/wire"},
		{"internal/watch"},
		{"internal/identity"},
		{"internal/base"},
		{"ockam"}, // so it imports nothing of behalf
	}
}

// isException names the one import that points up. The demo is a user of the public package, as any Go program is.
func isException(from, to string) bool { return from == "internal/demo" && to == "agent" }

// engineLibraries are OPA, OpenFGA and Sigstore.
func engineLibraries() []string {
	return []string{"github.com/open-policy-agent", "github.com/openfga", "github.com/sigstore"}
}

// serviceLibraries are the SDKs of the clouds and of Vault, and the exporters of traces.
func serviceLibraries() []string {
	return []string{
		"github.com/aws/aws-sdk-go-v2", "github.com/Azure/azure-sdk-for-go", "cloud.google.com/go", "google.golang.org/api",
		"github.com/hashicorp/vault", "go.opentelemetry.io/otel/exporters", "go.opentelemetry.io/otel/sdk",
	}
}

// isServiceClient reports whether a package is for calling an outside service. AWS's type for credentials and its
// signer of requests are not: they call nothing, and the gateway needs them to sign what an agent sends.
func isServiceClient(path string) bool {
	const aws = "github.com/aws/aws-sdk-go-v2/aws"
	return within(path, serviceLibraries()...) && path != aws && path != aws+"/signer/v4"
}

// A listedPackage is what go list says of a package. The module's own paths have lost their prefix.
type listedPackage struct {
	ImportPath, Dir string
	Imports, Deps   []string
}

// packageGraph has the module's own packages.
type packageGraph map[string]*listedPackage

func listPackages(t *testing.T, flags ...string) packageGraph {
	args := slices.Concat([]string{"list", "-deps", "-json=ImportPath,Dir,Imports,Deps"}, flags, []string{"./..."})
	cmd := exec.Command(need.Program(t, "go"), args...)
	cmd.Dir, cmd.Stderr = filepath.Join("..", ".."), t.Output()
	graph := packageGraph{}
	for listed := json.NewDecoder(bytes.NewReader(Must(cmd.Output()))); listed.More(); {
		p := new(listedPackage)
		Check(listed.Decode(p))
		path, own := strings.CutPrefix(p.ImportPath, modulePrefix)
		if !own {
			continue
		}
		for _, paths := range [][]string{p.Imports, p.Deps} {
			for i := range paths {
				paths[i] = strings.TrimPrefix(paths[i], modulePrefix)
			}
		}
		graph[path] = p
	}
	return graph
}

// within reports whether a package is one of the folders, or is below one.
func within(path string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(path+"/", folder+"/") })
}

// named returns a package that a rule is about, so that moving the package cannot switch the rule off.
func (g packageGraph) named(t *testing.T, path string) *listedPackage {
	t.Helper()
	if g[path] == nil {
		t.Fatalf("there is no package %s", path)
	}
	return g[path]
}

// forbid fails if a package depends on any of the folders, however indirectly. It names the import at fault.
func (g packageGraph) forbid(t *testing.T, path string, folders ...string) {
	t.Helper()
	deps := g.named(t, path).Deps
	for _, folder := range folders {
		inFolder := func(dep string) bool { return within(dep, folder) }
		if !slices.ContainsFunc(deps, inFolder) {
			continue
		}
		importers := slices.DeleteFunc(append([]string{path}, deps...), func(dep string) bool {
			return g[dep] == nil || inFolder(dep) || !slices.ContainsFunc(g[dep].Imports, inFolder)
		})
		t.Errorf("%s reaches %s; of the module's packages on the way, these import it: %v", path, folder, importers)
	}
}

func TestDependencies(t *testing.T) {
	graph := listPackages(t)

	t.Run("imports point down the list of folders", func(t *testing.T) {
		layerOf := func(path string) int {
			return slices.IndexFunc(layers(), func(row []string) bool { return within(path, row...) })
		}
		for path, p := range graph {
			if layerOf(path) < 0 {
				t.Errorf("%s is in none of the layers", path)
			}
			for _, imported := range p.Imports {
				if graph[imported] != nil && layerOf(imported) < layerOf(path) && !isException(path, imported) {
					t.Errorf("%s imports %s, which is above it", path, imported)
				}
			}
		}
	})

	t.Run("the core is pure", func(t *testing.T) {
		const folder = "internal/authority/internal"
		graph.named(t, folder+"/state")
		for core, p := range graph {
			if !within(core, folder) {
				continue
			}
			graph.forbid(t, core, "internal/log/ledger", "internal/log/store", "internal/ext")
			// Only database/sql itself counts: libraries import its package driver to implement an interface.
			if slices.Contains(p.Deps, "database/sql") {
				t.Errorf("%s reaches database/sql", core)
			}
			for _, imported := range p.Imports {
				// An atomic pointer is no lock. Readers of the state fill each grant's cache through such a pointer.
				isCache := core == folder+"/state" && imported == "sync/atomic"
				if within(imported, "sync", "context", "os") && !isCache {
					t.Errorf("%s imports %s", core, imported)
				}
			}
		}
	})

	t.Run("an agent links nothing of the server", func(t *testing.T) {
		heavy := append(engineLibraries(), "modernc.org/sqlite", "internal/policy", "internal/log", "internal/authority")
		for _, path := range []string{"agent", "internal/client/run", "internal/client/sidecar"} {
			graph.forbid(t, path, heavy...)
		}
	})

	t.Run("an agent can leave out the key services", func(t *testing.T) {
		if !slices.Contains(graph.named(t, "agent").Deps, "internal/ext/keyservice") {
			t.Error("agent lacks the key services by default")
		}
		listPackages(t, "-tags=behalf_omit_keyservices").forbid(t, "agent", append(serviceLibraries(), "internal/ext")...)
	})

	t.Run("only ext imports an engine or a service's client", func(t *testing.T) {
		for path, p := range graph {
			for _, imported := range p.Imports {
				if !within(path, "internal/ext") && (within(imported, engineLibraries()...) || isServiceClient(imported)) {
					t.Errorf("%s imports %s", path, imported)
				}
			}
		}
	})

	t.Run("no package is too large to read", func(t *testing.T) {
		const maxLines = 5000
		for path, p := range graph {
			if lines := countSourceLines(p.Dir); lines > maxLines {
				t.Errorf("%s has %d lines: split it by job", path, lines)
			}
		}
	})

	t.Run("internal has fewer than 20 folders", func(t *testing.T) {
		entries := Must(os.ReadDir(filepath.Join("..", "..", "internal")))
		folders := slices.DeleteFunc(entries, func(e os.DirEntry) bool { return !e.IsDir() })
		if len(folders) >= 20 {
			t.Errorf("it has %d: put a new package in the folder whose job it shares", len(folders))
		}
	})
}

// countSourceLines counts a folder's Go for every system, without the tests.
func countSourceLines(dir string) (lines int) {
	for _, file := range Must(filepath.Glob(filepath.Join(dir, "*.go"))) {
		if !strings.HasSuffix(file, "_test.go") {
			lines += bytes.Count(Must(os.ReadFile(file)), []byte("\n"))
		}
	}
	return lines
}
