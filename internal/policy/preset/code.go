package preset

import (
	"fmt"
	"maps"
	"slices"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// SetCode returns a draft in which a local tool has this program and code, and all else is as it was.
func SetCode(engines policy.Engines, draft policy.Files, tool string, code api.Code) (policy.Files, error) {
	block := "code:\n"
	if len(code.Hashes) == 0 {
		block = "code: {}\n"
	}
	for _, path := range slices.Sorted(maps.Keys(code.Hashes)) {
		block += fmt.Sprintf("  %q: %q\n", path, code.Hashes[path])
	}

	blocks := map[string]string{"program": fmt.Sprintf("program: %q\n", code.Program), "code": block}
	next, after, err := setKeys(engines, draft, tool, blocks)
	if err == nil && (after.Code.Program != code.Program || !maps.Equal(after.Code.Hashes, code.Hashes)) {
		return nil, notEditable(tool, "code")
	}
	return next, err
}

// isInWithCode reports whether a draft has the tool as it would be added, but for the code that has been
// signed for since.
func (t *Tool) isInWithCode(engines policy.Engines, draft policy.Files, secret bool) bool {
	without, _, err := setKeys(engines, draft, t.Name, map[string]string{"program": "", "code": ""})
	return err == nil && (&editor{files: without}).swap(policy.ToolsFile, "tools", t.entry(secret), t.entry(secret))
}
