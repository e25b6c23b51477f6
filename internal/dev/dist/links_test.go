package main

import (
	"fmt"
	"io/fs"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

func TestLinksInTheRepository(t *testing.T) {
	t.Parallel()
	for _, broken := range brokenLinks(checkout(t)) {
		t.Error(broken)
	}
}

// A package has no source code, so a link that works in the repository can still be broken there.
func TestLinksInThePackages(t *testing.T) {
	t.Parallel()
	archive := must.Get(testRelease(t).contents())
	for _, broken := range brokenLinks(archive) {
		t.Errorf("in the archive, %s", broken)
	}
	installed, _, err := debLayout([]byte("program"), archive)
	if err != nil {
		t.Fatal(err)
	}
	for _, broken := range brokenLinks(installed) {
		t.Errorf("in the Debian package, %s", broken)
	}
}

func TestPagesThatOtherFilesNameExist(t *testing.T) {
	t.Parallel()
	files := checkout(t)
	page := regexp.MustCompile(`\bdocs/[a-z0-9/-]+\.md\b`)
	for name, f := range files {
		for _, named := range page.FindAllString(string(f.data), -1) {
			if _, ok := files[named]; !ok {
				t.Errorf("%s names %s, which does not exist", name, named)
			}
		}
	}
}

// The manual names source files in backquotes, because a link to one would not work in a package.
func TestSourceFilesThatPagesNameExist(t *testing.T) {
	t.Parallel()
	source := testRelease(t).source
	sourcePath := regexp.MustCompile("`((?:internal|agent|ockam|examples|scripts)/[\\w./-]*\\w)`")
	for name, f := range checkout(t) {
		if path.Ext(name) != ".md" {
			continue
		}
		for _, match := range sourcePath.FindAllSubmatch(f.data, -1) {
			if _, err := fs.Stat(source, string(match[1])); err != nil {
				t.Errorf("%s names %s: %v", name, match[1], err)
			}
		}
	}
}

func TestTheIndexListsEveryPage(t *testing.T) {
	t.Parallel()
	files := checkout(t)
	listed := links(files["docs/README.md"].data)
	for name := range files {
		page, inManual := strings.CutPrefix(name, "docs/")
		// The pages outside the manual's folders are the index itself and the signposts.
		if inManual && strings.Contains(page, "/") && path.Ext(page) == ".md" && !slices.Contains(listed, page) {
			t.Errorf("docs/README.md does not list %s", page)
		}
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	t.Parallel()
	files := tree{
		"guide/b.md": plain([]byte("# `tools.yaml`, again\n## Twice\n## Twice\n```\n# A comment\n```\n[up](../a.md)")),
		"a.md": plain([]byte(`# Top
[good](guide/b.md#toolsyaml-again) [second](guide/b.md#twice-1) [here](#top) [folder](guide) [web](https://example.com)
[no
file](c.md) ![no picture](c.png) [no heading](guide/b.md#a-comment) ` + "`[code](d.md)`")),
	}
	want := []string{
		"a.md links to c.md, which does not exist",
		"a.md links to c.png, which does not exist",
		"a.md links to guide/b.md#a-comment, which is not a heading",
	}
	if got := brokenLinks(files); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// checkout returns the repository's files, without what a build or a tool has left among them.
// Test data is listed but not read, since it is large, and since some of it is a record of earlier releases.
func checkout(t *testing.T) tree {
	t.Helper()
	source := testRelease(t).source
	files := tree{}
	err := fs.WalkDir(source, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		hidden := strings.HasPrefix(entry.Name(), ".") && name != "." && name != ".ci"
		built := name == "dist" || name == "behalf" || entry.Name() == "node_modules" || entry.Name() == "target"
		switch {
		case entry.IsDir() && (hidden || built):
			return fs.SkipDir
		case !entry.Type().IsRegular() || built:
		case strings.Contains(name, "/testdata/"):
			files[name] = plain(nil)
		default:
			files[name] = plain(must.Get(fs.ReadFile(source, name)))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

// brokenLinks describes each relative link in the Markdown files that leads to no file, folder or heading.
func brokenLinks(files tree) (broken []string) {
	exists := map[string]bool{".": true}
	for name := range files {
		for ; !exists[name]; name = path.Dir(name) {
			exists[name] = true
		}
	}
	headings := map[string][]string{}
	for name, f := range files {
		if path.Ext(name) == ".md" {
			headings[name] = anchors(f.data)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(headings)) {
		for _, link := range links(files[name].data) {
			target, anchor, hasAnchor := strings.Cut(link, "#")
			if target == "" {
				target = path.Base(name)
			}
			target = path.Join(path.Dir(name), target)
			switch {
			case !exists[target]:
				broken = append(broken, fmt.Sprintf("%s links to %s, which does not exist", name, link))
			case hasAnchor && !slices.Contains(headings[target], anchor):
				broken = append(broken, fmt.Sprintf("%s links to %s, which is not a heading", name, link))
			}
		}
	}
	return broken
}

// links returns the targets of a page's links and images, apart from those that are whole URLs.
func links(page []byte) (targets []string) {
	prose := regexp.MustCompile("`[^`]*`").ReplaceAllString(withoutCodeBlocks(page), "")
	for _, match := range regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)`).FindAllStringSubmatch(prose, -1) {
		if !strings.Contains(match[1], ":") {
			targets = append(targets, match[1])
		}
	}
	return targets
}

// anchors returns the names that GitHub gives to a page's headings.
func anchors(page []byte) (names []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	earlier := map[string]int{}
	for _, match := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(withoutCodeBlocks(page), -1) {
		name := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		if earlier[name] > 0 {
			names = append(names, fmt.Sprintf("%s-%d", name, earlier[name]))
		} else {
			names = append(names, name)
		}
		earlier[name]++
	}
	return names
}

func withoutCodeBlocks(page []byte) string {
	return regexp.MustCompile("(?ms)^ *```.*?^ *```").ReplaceAllString(string(page), "")
}
