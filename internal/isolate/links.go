package isolate

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// This file keeps a shared path from being followed through a link that an agent made in an
// earlier run, which would give the next run whatever the link leads to.

// A planted link is a link that an agent could have made, since the agent could write in folder.
type planted struct {
	paths.Link
	folder string
}

// plantedLink returns the first link on the way to a path that an agent could have made, or nil.
func (c *Config) plantedLink(path string) *planted {
	for _, link := range paths.Links(path) {
		if folder := c.exposure(link.Path); folder != "" {
			return &planted{link, folder}
		}
	}
	return nil
}

// exposure returns the folder by which an agent could have written a path, or "".
func (c *Config) exposure(path string) string {
	widest := ""
	for folder, since := range c.Exposed {
		exposed := path != folder && paths.Within(path, folder) && !paths.Changed(path).Before(since)
		if exposed && (widest == "" || len(folder) < len(widest)) {
			widest = folder
		}
	}

	dir := paths.Resolve(c.Dir)
	if widest == "" && !c.Bare && !c.HoldsHome(dir) && paths.Within(path, dir) {
		return dir
	}
	return widest
}

// inCheckout returns the git work tree that holds a path, or "". A pull brings links from wherever
// agents have worked. Version managers and /etc are checkouts too, in which no agent works.
func (c *Config) inCheckout(path string) string {
	for dir := filepath.Dir(path); !c.HoldsHome(dir); dir = filepath.Dir(dir) {
		if paths.Exists(filepath.Join(dir, ".git")) && !strings.Contains(dir, "/.") && dir != "/etc" {
			return dir
		}
	}
	return ""
}

// AgentsCouldWrite reports whether agents have been able to write at a path, or in a folder on the way to it.
func (c *Config) AgentsCouldWrite(path string) bool {
	real := paths.Resolve(path)
	for folder := range c.Exposed {
		if paths.Within(real, folder) {
			return true
		}
	}
	return c.plantedLink(path) != nil || c.inCheckout(real) != ""
}

// checkLinks refuses to share a path by way of a planted link.
func (c *Config) checkLinks(l *Layout, dir string) error {
	refuse := func(path string, link *planted, remedy string) error {
		return fmt.Errorf("%s leads through the link %s, which an agent could have made: if you mean to share %s, %s",
			path, link.Path, paths.Resolve(path), remedy)
	}

	// The shell remembers the way by which the person came.
	if link := c.plantedOrPulled(dir); link != nil && !paths.Within(l.Dir, link.folder) {
		return refuse(dir, link, "go there with cd -P")
	}
	for _, path := range c.Write {
		if link := c.plantedOrPulled(path); link != nil {
			return refuse(path, link, "name that")
		}
	}
	for _, path := range c.Read {
		real := paths.Resolve(path)
		link := c.plantedOrPulled(path)
		if link != nil && paths.WithinAny(real, l.replaced()) && !paths.Within(real, link.folder) {
			return refuse(path, link, "name that")
		}
	}
	for _, path := range c.State {
		link := c.plantedLink(path)
		if link != nil && !slices.Contains(paths.ResolveAll(c.Write), paths.Resolve(path)) {
			return refuse(path, link, "name that with --write")
		}
	}
	return nil
}

func (c *Config) plantedOrPulled(path string) *planted {
	if link := c.plantedLink(path); link != nil {
		return link
	}
	for _, link := range paths.Links(path) {
		if checkout := c.inCheckout(link.Path); checkout != "" {
			return &planted{link, checkout}
		}
	}
	return nil
}

// mayFollow reports whether a path that nobody shared by name may be shown. A planted link may lead within
// its own folder, or to a toolchain, as a virtual environment's link does.
func (c *Config) mayFollow(path string) bool {
	real := paths.Resolve(path)
	info, err := os.Stat(real)
	if err != nil || !info.IsDir() && !info.Mode().IsRegular() {
		return false
	}
	link := c.plantedLink(path)
	if link == nil || paths.Within(real, link.folder) {
		return true
	}
	return paths.WithinAny(real, paths.ResolveAll(inHome(c.Env, toolchains())))
}
