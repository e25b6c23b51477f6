package settings

import (
	"bytes"
	"encoding/xml"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// A Format is the syntax of a file.
type Format int

// The formats. Comments are dropped from each, since people leave old tokens in them.
const (
	Git Format = iota
	// Lines has a name and a value on each line, with an equals sign or a space between them.
	Lines
	// INI is Python's: an indented line continues a value.
	INI
	// Properties is Java's: a backslash continues a line.
	Properties
	TOML
	YAML
	XML
)

// Redact returns a file's content without its secrets. What cannot be parsed comes back empty.
func (j *Judge) Redact(format Format, content []byte) []byte {
	content = bytes.TrimPrefix(content, []byte("\ufeff"))
	switch format {
	case Git:
		parsed, err := gitconfig.Parse(content)
		if err != nil {
			return nil
		}
		return gitconfig.Format(j.RedactGit(parsed.Entries))
	case TOML:
		return j.redactTOML(content)
	case YAML:
		return j.redactYAML(content)
	case XML:
		return j.redactXML(content)
	default:
		return j.redactLines(format, string(content))
	}
}

// IsPlain reports whether a file has nothing that Redact would take out, and no secret in a comment.
func (j *Judge) IsPlain(format Format, content []byte) bool {
	redacted := j.Redact(format, content)
	if parsed, err := gitconfig.Parse(content); format == Git && err == nil {
		return bytes.Equal(redacted, gitconfig.Format(parsed.Entries)) && !j.IsSecret(string(content))
	}
	return bytes.Equal(bytes.TrimSpace(redacted), bytes.TrimSpace(content))
}

// RedactGit returns git's settings without secrets, credential helpers or rewriting to SSH, none of which work inside.
func (j *Judge) RedactGit(entries gitconfig.Entries) (kept gitconfig.Entries) {
	for _, e := range entries {
		section, subsection, name := e.Split()
		if section == "alias" { // the person chose an alias's name, so the name says nothing of a secret
			name = ""
		}
		value, keep := j.clean(name, e.Value)
		e.Key = j.userinfo.ReplaceAllString(e.Key, "$1")
		e.Value = value
		switch {
		case !keep, j.IsSecret(e.Key):
		case section == "credential" && name == "helper":
		case section == "url" && strings.HasPrefix(value, "http") && isSSH(subsection):
		default:
			kept = append(kept, e)
		}
	}
	return kept
}

// isSSH reports whether git reaches a remote by SSH, as ssh://host/path or as host:path.
func isSSH(remote string) bool {
	return strings.HasPrefix(remote, "ssh://") || !strings.Contains(remote, "://") && strings.Contains(remote, ":")
}

func (j *Judge) redactLines(format Format, content string) (kept []byte) {
	// A colon within a name is npm's, as in //registry.npmjs.org/:_authToken.
	separator := regexp.MustCompile(`\s*=|\s`)
	if format != Lines {
		separator = regexp.MustCompile(`\s*[=:]|\s`)
	}

	for _, setting := range logicalLines(format, content) {
		parts := append(separator.Split(strings.TrimSpace(setting), 2), "")
		if _, keep := j.clean(parts[0], parts[1]); keep {
			kept = append(kept, j.userinfo.ReplaceAllString(setting, "$1")...)
		}
	}
	return kept
}

// logicalLines returns each setting or heading with the lines that continue it.
func logicalLines(format Format, content string) (settings []string) {
	// npm, Python and Java all end a line at a carriage return too.
	content = strings.NewReplacer("\r\n", "\r\n", "\r", "\n").Replace(content)
	indent := 0
	continued := false

	for line := range strings.Lines(content) {
		trimmed := strings.TrimSpace(line)
		depth := len(line) - len(strings.TrimLeft(line, " \t"))
		if !strings.HasSuffix(line, "\n") {
			line += "\n"
		}
		switch {
		case continued:
			settings[len(settings)-1] += line
		case trimmed == "" || strings.ContainsAny(trimmed[:1], "#;!"):
			continue
		case format == INI && depth > indent && len(settings) > 0 && !strings.HasPrefix(settings[len(settings)-1], "["):
			settings[len(settings)-1] += line
		default:
			settings = append(settings, line)
			indent = depth
		}

		backslashes := len(trimmed) - len(strings.TrimRight(trimmed, `\`))
		continued = format == Properties && backslashes%2 == 1
	}
	return settings
}

func (j *Judge) redactTOML(content []byte) []byte {
	var document map[string]any
	if toml.Unmarshal(content, &document) != nil {
		return nil
	}
	kept, _ := j.redactValue("", document)
	redacted, _ := toml.Marshal(kept) // the values came from TOML
	return redacted
}

func (j *Judge) redactValue(name string, value any) (kept any, keep bool) {
	switch v := value.(type) {
	case string:
		return j.clean(name, v)
	case map[string]any:
		for key, member := range v {
			v[key], keep = j.redactValue(key, member)
			if !keep {
				delete(v, key)
			}
		}
	case []any:
		for i, item := range v {
			v[i], keep = j.redactValue(name, item)
			if !keep {
				return nil, false // a list with one item less may mean something else
			}
		}
	}
	return value, true
}

// redactYAML works on nodes, since Yarn reads every value as text and must get each value as it was written.
func (j *Judge) redactYAML(content []byte) []byte {
	var document yaml.Node
	if yaml.Unmarshal(content, &document) != nil || len(document.Content) == 0 {
		return nil
	}
	if !j.redactNode("", &document) {
		return nil
	}
	redacted, _ := yaml.Marshal(&document) // the nodes came from YAML
	return redacted
}

func (j *Judge) redactNode(name string, n *yaml.Node) (keep bool) {
	n.HeadComment, n.LineComment, n.FootComment = "", "", ""
	switch n.Kind {
	case yaml.AliasNode: // an alias is dropped with its anchor, which comes earlier
		return n.Alias.Anchor != ""
	case yaml.ScalarNode:
		n.Value, keep = j.clean(name, n.Value)
		if !keep {
			n.Anchor = ""
		}
		return keep
	case yaml.MappingNode:
		var kept []*yaml.Node
		for pair := range slices.Chunk(n.Content, 2) {
			if j.redactNode("", pair[0]) && j.redactNode(pair[0].Value, pair[1]) {
				kept = append(kept, pair...)
			}
		}
		n.Content = kept
		return true
	}
	return !slices.ContainsFunc(n.Content, func(item *yaml.Node) bool { return !j.redactNode(name, item) })
}

// redactXML is for Maven's settings, where logins are under servers and may be under properties.
func (j *Judge) redactXML(content []byte) (kept []byte) {
	decoder := xml.NewDecoder(bytes.NewReader(content))
	// The bytes are only copied, so no character set needs decoding.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }

	for parent := ""; ; {
		start := decoder.InputOffset()
		token, err := decoder.Token()
		if err == io.EOF {
			return kept
		}
		if err != nil {
			return nil
		}

		raw := string(content[start:decoder.InputOffset()])
		keep := true
		switch t := token.(type) {
		case xml.StartElement:
			parent = t.Name.Local
			_, keep = j.clean(parent, raw)
			if parent == "servers" {
				keep = false
			}
			if !keep && decoder.Skip() != nil {
				return nil
			}
		case xml.EndElement:
			parent = ""
		case xml.CharData:
			raw, keep = j.clean(parent, raw)
		case xml.Comment:
			keep = false
		}
		if keep {
			kept = append(kept, raw...)
		}
	}
}
