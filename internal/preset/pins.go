package preset

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/text"
)

// member returns the key and the value of a mapping's member, or nil.
func member(mapping *yaml.Node, name string) (key, value *yaml.Node) {
	for pair := range slices.Chunk(mapping.Content, 2) {
		if pair[0].Value == name {
			return pair[0], pair[1]
		}
	}
	return nil, nil
}

// SetPins returns a draft in which a tool has these pins, and all else is as it was.
func SetPins(draft policy.Files, tool string, pins map[string]string) (policy.Files, error) {
	before, err := policy.Read(draft)
	if err != nil {
		return nil, err
	}
	source, _ := text.Decode(draft[policy.ToolsFile]) // it has been read
	var doc yaml.Node
	if before.Tools.Named(tool) == nil || yaml.Unmarshal([]byte(source), &doc) != nil {
		return nil, fmt.Errorf("the draft's %s has no tool %s", policy.ToolsFile, tool)
	}
	_, tools := member(doc.Content[0], "tools")
	_, settings := member(tools, tool)
	lines, indent := strings.SplitAfter(strings.TrimRight(source, "\n")+"\n", "\n"), strings.Repeat(" ", settings.Column-1)
	// blockEnd returns the number of the last line of what starts at a line.
	blockEnd := func(line int, within string) int {
		end := line
		for i := line; i < len(lines) && (strings.HasPrefix(lines[i], within) || strings.TrimSpace(lines[i]) == ""); i++ {
			if strings.TrimSpace(lines[i]) != "" {
				end = i + 1
			}
		}
		return end
	}
	from := blockEnd(settings.Line, indent)
	to := from
	if key, _ := member(settings, "pins"); key != nil {
		from, to = key.Line-1, blockEnd(key.Line, indent+" ")
	}
	block := indent + map[bool]string{true: "pins: {}\n", false: "pins:\n"}[len(pins) == 0]
	for _, name := range slices.Sorted(maps.Keys(pins)) {
		block += fmt.Sprintf("%s  %q: %s\n", indent, name, pins[name])
	}
	e := &editor{files: maps.Clone(draft)}
	e.save(policy.ToolsFile, strings.Join(slices.Replace(lines, from, to, block), ""))
	if after, err := policy.Read(e.files); err != nil || !maps.Equal(after.Tools.Named(tool).Pins, pins) {
		return nil, fmt.Errorf("the pins cannot be added to %s as it is written in %s: write one setting a line", tool, policy.ToolsFile)
	}
	return e.files, nil
}
