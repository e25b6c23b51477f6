package surface

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	module     = "github.com/behalf-iam/behalf"
	moduleRoot = "../../.."
)

// released returns the lines of one of the first release's lists.
func released(t *testing.T, name string) []string {
	t.Helper()
	list, err := os.ReadFile(filepath.Join("testdata", "release-1", name))
	if err != nil {
		t.Fatal(err)
	}
	return strings.FieldsFunc(string(list), func(r rune) bool { return r == '\n' || r == '\r' })
}

// wantAll checks that each line of a released list is still present. Additions are allowed.
func wantAll(t *testing.T, name string, present []string) {
	t.Helper()
	for _, line := range released(t, name) {
		if !slices.Contains(present, line) {
			t.Errorf("the first release had this, and it is gone or has changed: %s", line)
		}
	}
}
