package main

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
)

func TestImportsPointDownTheArchitecturesTable(t *testing.T) {
	t.Parallel()
	root := os.DirFS("../..")
	_, table, _ := strings.Cut(string(Must(fs.ReadFile(root, "docs/architecture.md"))), "| Packages | Job |")
	table, _, _ = strings.Cut(table, "\n\n")
	rows := map[string]int{}
	for i, line := range strings.Split(table, "\n") {
		cell, _, _ := strings.Cut(line, " | ")
		for _, name := range regexp.MustCompile("`([^`]+)`").FindAllStringSubmatch(cell, -1) {
			rows[name[1]] = i
		}
	}
	rowOf := func(dir string) int {
		for name := strings.TrimPrefix(dir, "internal/"); name != "."; name = path.Dir(name) {
			if row, ok := rows[name]; ok {
				return row
			}
		}
		t.Fatalf("the table lacks %s", dir)
		return 0
	}
	for _, pattern := range []string{"agent/*.go", "ockam/*.go", "cmd/*/*.go", "internal/*/*.go", "internal/*/*/*.go"} {
		for _, file := range Must(fs.Glob(root, pattern)) {
			if strings.HasSuffix(file, "_test.go") || strings.Contains(file, "testdata") {
				continue
			}
			for _, spec := range Must(parser.ParseFile(token.NewFileSet(), file, Must(fs.ReadFile(root, file)), parser.ImportsOnly)).Imports {
				if dir, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), "github.com/behalf-iam/behalf/"); ours && rowOf(dir) < rowOf(path.Dir(file)) {
					t.Errorf("%s imports %s, which is above it", file, dir)
				}
			}
		}
	}
}
