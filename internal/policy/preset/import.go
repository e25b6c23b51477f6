package preset

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/tailscale/hujson"
	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy"
)

// An Import is an MCP client's configuration, as tools.
type Import struct {
	Tools   []*Tool
	Secrets map[string]string // by name
	// Replacement is the configuration that has the client use those tools.
	Replacement map[string]map[string]any
	// Skipped says why each server was left out. Neither Skipped nor Notes quotes a value.
	Skipped, Notes []string

	getenv func(string) (string, bool)
}

// A configured server is in the form that the clients share.
type configured struct {
	Type      string            `json:"type"`
	Disabled  bool              `json:"disabled"`
	Command   string            `json:"command"`
	Args      []string          `json:"args"`
	Env       map[string]any    `json:"env"`
	EnvFile   string            `json:"envFile"`
	Cwd       string            `json:"cwd"`
	URL       string            `json:"url"`
	ServerURL string            `json:"serverUrl"`
	HTTPURL   string            `json:"httpUrl"`
	Headers   map[string]string `json:"headers"`
}

// entry is a tool as tools.yaml has it.
type entry struct {
	Kind        string
	Host        string            `yaml:",omitempty"`
	Upstream    string            `yaml:",omitempty"`
	Path        string            `yaml:",omitempty"`
	Credential  map[string]string `yaml:",omitempty,flow"`
	Command     []any             `yaml:",omitempty,flow"`
	Environment map[string]any    `yaml:",omitempty"`
	Read        []string          `yaml:",omitempty,flow"`
	Write       []string          `yaml:",omitempty,flow"`
	Hosts       []string          `yaml:",omitempty,flow"`
}

// ReadMCP reads a file with mcpServers, or VS Code's with servers. hosts are SERVER=HOST.
func ReadMCP(source []byte, hosts []string, getenv func(string) (string, bool)) (*Import, error) {
	var file struct {
		MCPServers map[string]configured `json:"mcpServers"`
		Servers    map[string]configured `json:"servers"`
	}

	// The decoders' words could quote a secret.
	plain, err := hujson.Standardize(append(source, '\n'))
	if err != nil {
		where := cmp.Or(regexp.MustCompile(`line \d+`).FindString(err.Error()), "its start")
		return nil, errors.New("it is not JSON, at " + where)
	}
	if codec.UnmarshalLoose(plain, &file) != nil || len(file.MCPServers)+len(file.Servers) == 0 {
		return nil, errors.New("it has no mcpServers, each named once and with a command and a list of args, or a url")
	}

	key, servers := "mcpServers", file.MCPServers
	if len(servers) == 0 {
		key, servers = "servers", file.Servers
	}

	reach := map[string][]string{}
	for _, pair := range hosts {
		name, host, _ := strings.Cut(pair, "=")
		reach[name] = append(reach[name], host)
		if servers[name].Command == "" || host == "" {
			return nil, fmt.Errorf("--host takes SERVER=HOST, and it has no local server %q", name)
		}
	}

	im := &Import{Secrets: map[string]string{}, Replacement: map[string]map[string]any{key: {}}, getenv: getenv}
	for _, given := range slices.Sorted(maps.Keys(servers)) {
		name := text.ToName(given, "mcp")
		s := servers[given]
		if filepath.Base(s.Command) == "behalf" {
			im.Replacement[key][given] = map[string]any{"command": s.Command, "args": s.Args}
			continue
		}
		if err := im.add(name, s, reach[given]); err != nil {
			im.Skipped = append(im.Skipped, fmt.Sprintf("%s is left out: %v", given, err))
			continue
		}
		im.Replacement[key][given] = map[string]any{"command": "behalf", "args": []string{"mcp", name}}
	}
	return im, nil
}

// A conversion turns one server into a tool. Its first error sticks.
type conversion struct {
	*Import
	name    string
	secrets map[string]string
	err     error
}

func (im *Import) add(name string, s configured, hosts []string) error {
	c := &conversion{Import: im, name: name, secrets: map[string]string{}}
	e := entry{Kind: policy.MCP, Hosts: hosts}
	address := cmp.Or(s.URL, s.ServerURL, s.HTTPURL)
	switch {
	case slices.ContainsFunc(im.Tools, func(t *Tool) bool { return t.Name == name }):
		return errors.New("another server's name is spelt alike: rename one")
	case s.Disabled:
		return errors.New("it is disabled")
	case s.EnvFile != "" || s.Cwd != "":
		return errors.New("it has envFile or cwd: put its variables under env, and write whole paths")
	case s.Command != "":
		c.local(&e, s)
	case address == "" || s.Type == "sse" || strings.HasSuffix(address, "/sse"):
		return errors.New(
			"it has neither a command nor a url for Streamable HTTP; the older SSE transport is not supported")
	default:
		c.remote(&e, c.expand(address), s.Headers)
	}

	var template strings.Builder
	encoder := yaml.NewEncoder(&template)
	encoder.SetIndent(2)
	if err := errors.Join(c.err, encoder.Encode(e)); err != nil {
		return err
	}

	maps.Copy(im.Secrets, c.secrets)
	im.Tools = append(im.Tools, &Tool{Name: name, Example: name + ":*", Template: template.String()})
	return nil
}

// expand replaces ${NAME}, ${env:NAME} and ${NAME:-default}, as clients do.
func (c *conversion) expand(s string) string {
	return regexp.MustCompile(`\$\{[^}]*\}`).ReplaceAllStringFunc(s, func(reference string) string {
		name, fallback, optional := strings.Cut(strings.TrimPrefix(reference[2:len(reference)-1], "env:"), ":-")
		value, set := c.getenv(name)
		if name == "workspaceFolder" {
			value, _ = os.Getwd() // after a failure, the path that the reference is part of is not found
			set = true
		}
		if !set && !optional && c.err == nil {
			c.err = fmt.Errorf("it takes a value from %s, which is not set here: "+
				"write the value in the file, or if that is a variable, set it", text.Clip(name, 64))
		}
		return cmp.Or(value, fallback)
	})
}

func (c *conversion) secret(label, value string) string {
	stem := text.ToName(c.name+"-"+strings.ToLower(strings.ReplaceAll(label, "_", "-")), "secret")
	name := stem
	for n := 2; c.secrets[name] != "" || c.Secrets[name] != ""; n++ {
		name = fmt.Sprintf("%.58s-%d", stem, n)
	}
	c.secrets[name] = value
	return name
}

// looksSecret judges a value by its name and its form.
func looksSecret(name, value string) bool {
	name = strings.NewReplacer("-", "_", "=", "_").Replace(name)
	_, withheld := isolate.Withhold([]string{name + "=" + value}, nil)
	run := regexp.MustCompile(`[A-Za-z0-9]{20,}`).FindString(value)
	if _, err := os.Stat(value); err == nil && filepath.IsAbs(value) {
		return false
	}
	return len(withheld) > 0 && len(value) > 5 || strings.ContainsAny(run, "0123456789")
}

func (c *conversion) local(e *entry, s configured) {
	program := c.expand(s.Command)
	if strings.Contains(program, "/") {
		program, _ = filepath.Abs(program) // as the client would, from here
	}
	e.Command = []any{program}
	e.Environment = map[string]any{}

	flag := ""
	for _, arg := range s.Args {
		arg = c.expand(arg)
		if strings.HasPrefix(arg, "~/") {
			home, _ := c.getenv("HOME")
			arg = home + arg[1:]
		}
		label, value, joined := strings.Cut(arg, "=")
		if !joined || !text.IsName("x"+label) {
			label, value = flag, arg
		}
		flag = ""
		if strings.HasPrefix(arg, "-") && !joined {
			flag = arg
			label = ""
		}
		if looksSecret(label, value) {
			e.Command = append(e.Command, map[string]string{"secret": c.secret("argument", arg)})
		} else {
			e.Command = append(e.Command, e.share(arg))
		}
	}

	for _, name := range slices.Sorted(maps.Keys(s.Env)) {
		value, isText := s.Env[name].(string)
		if !isText {
			encoded, _ := codec.Marshal(s.Env[name]) // the value came from JSON
			value = string(encoded)
		}
		value = c.expand(value)
		if looksSecret(name, value) {
			e.Environment[name] = map[string]string{"secret": c.secret(name, value)}
		} else {
			e.Environment[name] = value
		}
	}

	if len(e.Hosts) == 0 && len(c.secrets) > 0 {
		c.Notes = append(c.Notes, fmt.Sprintf(
			"%s has a secret, and can reach no API: if it needs one, do not sign, and add --host %[1]s=HOST", c.name))
	}
	switch filepath.Base(program) {
	case "npx", "bunx":
		e.Hosts = append(e.Hosts, "registry.npmjs.org")
	case "uvx", "pipx":
		e.Hosts = append(e.Hosts, "pypi.org", "files.pythonhosted.org")
	case "docker", "podman":
		c.Notes = append(c.Notes,
			c.name+" needs a container daemon, which isolation hides: it will start only with isolate: false")
	}
}

// share gives the command a file or folder that an argument names, and returns the argument for use anywhere.
func (e *entry) share(arg string) string {
	info, err := os.Stat(arg)
	if err != nil || !strings.ContainsAny(arg, "/.") {
		return arg
	}

	arg, _ = filepath.Abs(arg) // the file was found, so there is a working folder
	home, _ := os.UserHomeDir()
	isScript := slices.Contains([]string{".py", ".js", ".mjs", ".ts"}, filepath.Ext(arg))
	switch {
	case info.IsDir():
		e.Write = append(e.Write, arg)
	case isScript && filepath.Dir(arg) != home:
		e.Read = append(e.Read, filepath.Dir(arg)) // a script has its modules beside it
	default:
		e.Read = append(e.Read, arg)
	}
	return arg
}

func (c *conversion) remote(e *entry, address string, headers map[string]string) {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.User != nil || looksSecret("", strings.TrimPrefix(u.Path, "/")) {
		c.err = cmp.Or(c.err, errors.New(
			"its url is not valid, or seems to have a secret in its host or path, where behalf cannot add one"))
		return
	}

	e.Host = policy.HostFor(c.name, "mcp")
	e.Upstream = u.Scheme + "://" + u.Host
	e.Path = cmp.Or(u.Path, "/")

	query := u.Query()
	for name := range query {
		if looksSecret(name, query.Get(name)) {
			e.Credential = map[string]string{"secret": c.secret("token", query.Get(name)), "query": name}
			query.Del(name)
		}
	}
	if len(query) > 0 {
		e.Path += "?" + query.Encode()
	}

	for name, value := range headers {
		value = c.expand(value)
		token, bearer := strings.CutPrefix(value, "Bearer ")
		if bearer && strings.EqualFold(name, "Authorization") {
			e.Credential = map[string]string{"secret": c.secret("token", token)}
		} else {
			e.Credential = map[string]string{"secret": c.secret("token", value), "header": name}
		}
	}
	if len(c.secrets) > 1 {
		c.err = cmp.Or(c.err, errors.New("it has several headers or secrets, and a tool takes one: remove the others"))
	}
}
