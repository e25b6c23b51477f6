package policy

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"net/url"
	"path"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// MCPSettings are the settings of a tool of the kind mcp.
type MCPSettings struct {
	// Path is the path of the tool's endpoint below its upstream, with any query.
	Path string
	// Pins, unless it is nil, has the hash of each definition that may be used.
	Pins map[string]string
	// Forbid names what the tool may not ask of the agent: sampling, elicitation or roots.
	Forbid []string
	// Unvalidated lets calls through whatever definitions the tool lists.
	Unvalidated bool
	// Command is set if our server starts the tool.
	Command *Command
	// Code is the command's code, as a person has signed for it.
	Code Code
}

// MaxCodePaths is the most files and folders that a tool's code may list.
const MaxCodePaths = 64

// Code says what a local tool may run. It is no part of the destination of the tool's secrets,
// so that an owner can accept a change without entering the secrets again.
type Code struct {
	// Program is the whole path of the command's program, or is empty if no code is signed for.
	Program string
	// Hashes has the hash of each file and folder of the code, by its real path.
	Hashes map[string]string
	// Unchecked says that an owner has chosen to sign for no code.
	Unchecked bool
}

// A Command is a local MCP server.
type Command struct {
	Args        []Value
	Environment map[string]Value
	Read, Write []string
	// Hosts are what the command may connect to.
	Hosts      []string
	Unisolated bool
}

// A Value is text, or else the name of a secret.
type Value struct{ Text, Secret string }

func mcpKeys() []string {
	return append(commandKeys(), "command", "path", "pins", "forbid", "validate")
}

func commandKeys() []string {
	return []string{"environment", "read", "write", "hosts", "isolate", "program", "code"}
}

func readMCP(f fields) (s MCPSettings) {
	f.without("an MCP tool has one endpoint", "also", "routes", "openapi")
	endpoint := f.filled("path")
	validate := f.filled("validate")
	s.Path = endpoint.string()
	s.Unvalidated = validate.present() && !validate.bool()
	if endpoint.present() && !isEndpointPath(s.Path) {
		endpoint.fail("path starts with /, as in /mcp")
	}

	for _, item := range f.filled("forbid").items() {
		s.Forbid = append(s.Forbid, item.oneOf("sampling", "elicitation", "roots"))
	}
	if pins := f.filled("pins"); pins.present() {
		s.Pins = map[string]string{}
		for _, pin := range pins.entries() {
			s.Pins[pin.key] = strings.ToLower(pin.string())
			if !mcp.IsToolName(pin.key) || len(s.Pins[pin.key]) != 64 {
				pin.fail("a pin is a tool's name and 64 hexadecimal digits, as behalf tool pin writes it")
			}
		}
	}

	if f.filled("command").present() {
		s.Command = readCommand(f)
		s.Code = readCode(f, s.Command)
	} else {
		f.without("the tool has no command", commandKeys()...)
	}
	return s
}

func isEndpointPath(s string) bool {
	u, err := url.Parse(s)
	return err == nil && u.Host == "" && u.Fragment == "" && strings.HasPrefix(s, "/")
}

func readCommand(f fields) *Command {
	f.without("the tool is a command, which gets secrets under environment",
		"upstream", "ca", "credential", "path", "cookies")
	isolate := f.filled("isolate")
	c := &Command{
		Environment: map[string]Value{},
		Unisolated:  isolate.present() && !isolate.bool(),
		Read:        readPaths(f.get("read")),
		Write:       readPaths(f.get("write")),
	}

	for _, item := range f.get("command").items() {
		c.Args = append(c.Args, readValue(item))
	}
	program := c.firstWord()
	isRelativePath := strings.Contains(program, "/") && !path.IsAbs(program)
	if program == "" || isRelativePath {
		f.get("command").fail("command starts with a program's name or absolute path, as in [npx, -y, PACKAGE]")
	}

	for _, n := range f.get("environment").entries() {
		c.Environment[n.key] = readValue(n)
		if !isVariable(n.key) {
			n.fail("%q cannot be the name of a variable", n.key)
		}
	}
	for _, item := range f.get("hosts").items() {
		c.Hosts = append(c.Hosts, readHost(item))
	}
	if c.Unisolated {
		isolate.warn("this command can read the server's keys and every secret, and reach any host")
	}
	return c
}

func readCode(f fields, command *Command) (c Code) {
	code := f.filled("code")
	switch {
	case !code.present():
		f.without("the tool has no code", "program")
		return c
	case code.yaml.Kind != yaml.MappingNode:
		f.without("the code is unchecked", "program")
		return Code{Unchecked: code.oneOf("unchecked") != ""}
	}

	program := f.need("program")
	c = Code{Program: program.string(), Hashes: map[string]string{}}
	// Without this check, an owner could have a secret given to another program, without knowing the secret.
	name := command.firstWord()
	matchesCommand := path.IsAbs(c.Program) && (c.Program == name || path.Base(c.Program) == name)
	if program.present() && !matchesCommand {
		program.fail("program is the whole path of the command's first word: remove program and code, and behalf policy sign writes them anew")
	}

	for _, n := range code.entries() {
		c.Hashes[n.key] = strings.ToLower(n.string())
		hash, err := hex.DecodeString(n.string())
		isHash := err == nil && len(hash) == sha256.Size
		isWholePath := path.IsAbs(n.key) && path.Clean(n.key) == n.key
		if !isHash || !isWholePath || len(c.Hashes) > MaxCodePaths {
			n.fail("code has up to %d whole paths, each with 64 hexadecimal digits, as behalf tool accept writes them",
				MaxCodePaths)
		}
	}
	return c
}

func isVariable(name string) bool {
	return text.IsName("x"+name) && name != "" && !strings.ContainsAny(name, ".-@")
}

func readValue(n node) Value {
	if n.present() && n.yaml.Kind == yaml.MappingNode {
		return Value{Secret: n.fields("secret").need("secret").name()}
	}
	return Value{Text: n.string()}
}

func readPaths(n node) (paths []string) {
	for _, item := range n.items() {
		paths = append(paths, item.string())
		if !path.IsAbs(item.string()) {
			item.fail("write the whole path, from /: it is one on the server's machine")
		}
	}
	return paths
}

// firstWord returns the program as the command names it. It is empty if the command is empty or starts with a secret.
func (c *Command) firstWord() string {
	if len(c.Args) == 0 {
		return ""
	}
	return c.Args[0].Text
}

// secrets names the secrets that c is given.
func (c *Command) secrets() (names []string) {
	for _, v := range slices.AppendSeq(slices.Clone(c.Args), maps.Values(c.Environment)) {
		if v.Secret != "" {
			names = append(names, v.Secret)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

// destination covers all of c, since another variable, path or host could each lead a secret elsewhere.
func (c *Command) destination() string {
	all, _ := codec.Marshal(c) // YAML's text is UTF-8
	return fmt.Sprintf("the command %s, with the settings %s", c.firstWord(), codec.Hash(all)[:32])
}

// Reaching returns the tool by which t's command connects to a host, or nil if it may not.
func (t *Tool) Reaching(host string, tunnel bool) *Tool {
	_, parent, _ := strings.Cut(host, ".")
	way := &Tool{Name: t.Name, Kind: HTTP, Host: host, Credential: Credential{Form: Own}, Outbound: true}
	scheme := "http"
	if tunnel {
		way.Kind = Tunnel
		way.Credential = Credential{}
		scheme = "tcp"
	}

	switch {
	case t.Command == nil:
	case slices.Contains(t.Command.Hosts, host):
		way.Upstream = &url.URL{Scheme: scheme, Host: host}
		return way
	case slices.Contains(t.Command.Hosts, "*."+parent):
		return way
	}
	return nil
}

// Endpoint returns where a message goes that an agent sends to a path, or nil if that is
// not the tool's endpoint. Any other path could be an API that MCP's rules say nothing of.
func (t *Tool) Endpoint(host, asked string) *url.URL {
	target := *t.Target(host)
	own, query, _ := strings.Cut(t.Path, "?")
	target.Path += own
	target.RawQuery = query

	endpoints := []string{"", "/mcp", strings.TrimSuffix(target.Path, "/"), strings.TrimSuffix(own, "/")}
	if !slices.Contains(endpoints, strings.TrimSuffix(asked, "/")) {
		return nil
	}
	target.Path = cmp.Or(target.Path, asked)
	return &target
}

// Hides reports whether the pins keep a definition from agents.
func (s *MCPSettings) Hides(d *mcp.Definition) bool { return s.Pins != nil && s.Pins[d.Name] != d.Hash }

// NeedsDefinitions reports whether a call is judged by the definition of its tool.
func (s *MCPSettings) NeedsDefinitions() bool { return !s.Unvalidated || s.Pins != nil }
