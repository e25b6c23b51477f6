package preset

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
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
func SetPins(engines policy.Engines, draft policy.Files, tool string, pins map[string]string) (policy.Files, error) {
	block := "pins:\n"
	if len(pins) == 0 {
		block = "pins: {}\n"
	}
	for _, name := range slices.Sorted(maps.Keys(pins)) {
		block += fmt.Sprintf("  %q: %s\n", name, pins[name])
	}

	next, after, err := setKeys(engines, draft, tool, map[string]string{"pins": block})
	if err == nil && !maps.Equal(after.Pins, pins) {
		return nil, notEditable(tool, "pins")
	}
	return next, err
}

func notEditable(tool, key string) error {
	return fmt.Errorf("the %s cannot be added to %s as it is written in %s: write one setting a line",
		key, tool, policy.ToolsFile)
}

// setKeys gives a tool some keys, each as a block of lines that is not indented. It returns the draft and the
// tool as they are then.
func setKeys(
	engines policy.Engines, draft policy.Files, tool string, blocks map[string]string,
) (policy.Files, *policy.Tool, error) {
	before, err := engines.Read(draft)
	if err != nil {
		return nil, nil, err
	}
	if before.Tools.Named(tool) == nil {
		return nil, nil, fmt.Errorf("the draft's %s has no tool %s", policy.ToolsFile, tool)
	}

	source, _ := text.Decode(draft[policy.ToolsFile]) // engines.Read has decoded the file
	keys := slices.Sorted(maps.Keys(blocks))
	source = unfold(strings.TrimRight(source, "\n")+"\n", tool)
	for _, key := range slices.Backward(keys) {
		source = setKey(source, tool, key, blocks[key])
	}

	e := &editor{files: maps.Clone(draft)}
	e.save(policy.ToolsFile, source)
	after, err := policy.Read(e.files)
	intact := err == nil && slices.Equal(after.Tools.Names(), before.Tools.Names()) &&
		after.Tools.Named(tool).Destination == before.Tools.Named(tool).Destination
	if !intact {
		return nil, nil, notEditable(tool, keys[0])
	}
	return e.files, after.Tools.Named(tool), nil
}

// locate returns a tool's name and its settings in the text of tools.yaml, or nil.
func locate(source, tool string) (name, settings *yaml.Node) {
	var doc yaml.Node
	if yaml.Unmarshal([]byte(source), &doc) != nil || len(doc.Content) == 0 {
		return nil, nil
	}
	if _, tools := member(doc.Content[0], "tools"); tools != nil && tools.Style&yaml.FlowStyle == 0 {
		return member(tools, tool)
	}
	return nil, nil
}

// blockEnd returns the number of the last line of the block that starts at a line, and goes on in the lines
// that have an indent.
func blockEnd(lines []string, line int, indent string) int {
	end := line
	for i := line; i < len(lines) && (strings.HasPrefix(lines[i], indent) || strings.TrimSpace(lines[i]) == ""); i++ {
		if strings.TrimSpace(lines[i]) != "" {
			end = i + 1
		}
	}
	return end
}

// unfold writes one setting a line for a tool that is written in braces.
func unfold(source, tool string) string {
	name, settings := locate(source, tool)
	if settings == nil || settings.Style&yaml.FlowStyle == 0 {
		return source
	}

	// The comment after the closing brace moves to the tool's name.
	name.HeadComment = ""
	name.LineComment = settings.LineComment
	settings.LineComment = ""
	settings.Style = 0

	var block strings.Builder
	encoder := yaml.NewEncoder(&block)
	encoder.SetIndent(2)
	if encoder.Encode(&yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{name, settings}}) != nil {
		return source
	}

	lines := strings.SplitAfter(source, "\n")
	within := &section{indent: strings.Repeat(" ", name.Column-1)}
	end := blockEnd(lines, name.Line, within.indent+" ")
	return strings.Join(slices.Replace(lines, name.Line-1, end, within.indented(block.String())), "")
}

func setKey(source, tool, key, block string) string {
	_, settings := locate(source, tool)
	if settings == nil {
		return source
	}

	lines := strings.SplitAfter(source, "\n")
	within := &section{indent: strings.Repeat(" ", settings.Column-1)}
	from := blockEnd(lines, settings.Line, within.indent)
	to := from
	if old, _ := member(settings, key); old != nil {
		from = old.Line - 1
		to = blockEnd(lines, old.Line, within.indent+" ")
	}
	return strings.Join(slices.Replace(lines, from, to, within.indented(block)), "")
}
