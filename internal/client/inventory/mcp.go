package inventory

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/text"
)

var (
	// An argument that names its own value: --token=VALUE, NAME=VALUE or Header: VALUE.
	argumentPattern = regexp.MustCompile(`^([\w-]+)(?:=|:\s*)([^/].*)$`)
	// After such a flag, an = or : is part of the value.
	secretFlagPattern = regexp.MustCompile(`(?i)(token|key|secret|password)$`)
	// Hosted servers put a key in the path of their URL.
	opaquePattern = regexp.MustCompile(`/([A-Za-z0-9_=-]{32,})(?:/|$)`)
)

// mcpSettings returns every string in the servers of an MCP client's configuration,
// wherever that client nests them.
func mcpSettings(s string) ([]setting, error) {
	if strings.TrimSpace(s) == "" {
		return nil, nil
	}
	b, err := standardize(s)
	if err != nil {
		return nil, err
	}
	var root any
	if json.Unmarshal(b, &root, jsontext.AllowDuplicateNames(true)) != nil {
		return nil, errors.New("it is not valid JSON: mend it, and scan again")
	}
	return findServers(root), nil
}

func findServers(v any) (settings []setting) {
	object, _ := v.(map[string]any)
	for _, key := range slices.Sorted(maps.Keys(object)) {
		if slices.Contains([]string{"mcpservers", "servers", "contextservers", "mcp"}, fold(key)) {
			settings = append(settings, flatten("", "", object[key])...)
		} else {
			settings = append(settings, findServers(object[key])...)
		}
	}
	return settings
}

// flatten builds labels from keys and indexes alone, never from a value.
func flatten(label, name string, v any) (settings []setting) {
	switch v := v.(type) {
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			if fold(key) != "inputs" { // VS Code's prompts for secrets
				settings = append(settings, flatten(text.Clip(strings.TrimPrefix(label+"."+key, "."), 200), key, v[key])...)
			}
		}
	case []any:
		flag := ""
		for i, element := range v {
			arg, _ := element.(string)
			name, flag = flag, ""
			if m := argumentPattern.FindStringSubmatch(arg); m != nil && (arg[0] == '-' || !secretFlagPattern.MatchString(name)) {
				name, element = m[1], m[2]
			} else if strings.HasPrefix(arg, "-") {
				name, flag = "", arg
			}
			settings = append(settings, flatten(fmt.Sprintf("%s[%d]", label, i), name, element)...)
		}
	case string:
		if u, err := url.Parse(v); err == nil && strings.HasPrefix(u.Scheme, "http") && u.User == nil {
			query := u.Query()
			for _, key := range slices.Sorted(maps.Keys(query)) {
				settings = append(settings, setting{label: label, name: key, value: query.Get(key)})
			}
			if m := opaquePattern.FindStringSubmatch(u.Path); m != nil && strings.ContainsAny(m[1], "0123456789") {
				return append(settings, setting{label: label, name: "KEY", value: m[1]})
			}
			v, _, _ = strings.Cut(v, "?")
		}
		settings = append(settings, setting{label: label, name: name, value: v})
	}
	return settings
}
