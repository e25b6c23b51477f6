// Command dist builds behalf for each OS/ARCH that it is given, and packs it in dist/.
// It runs at the root of the checkout.
//
// The same commit and the same Go give the same bytes: files are sorted, belong to
// root, and carry the commit's time. It needs no tar, zip or dpkg, which differ
// from one machine to the next.
package main

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/mod/module"
	"golang.org/x/mod/semver"
)

func main() {
	version := flag.String("version", "", "the version, as in v1.2.3 (default: from the checkout)")
	flag.Parse()
	if err := run(*version, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "dist:", err)
		os.Exit(1)
	}
}

func run(version string, targets []string) error {
	r, err := newRelease(".", version, os.Getenv("SOURCE_DATE_EPOCH"))
	if err != nil {
		return err
	}
	return r.write("dist", targets, r.compile)
}

// newRelease asks git for what it is not told. Go's own stamp would do, but a linked worktree gets none.
func newRelease(dir, version, epoch string) (*release, error) {
	// What git cannot say is empty, and is reported below if it is needed.
	git := func(args ...string) string {
		cmd := exec.CommandContext(context.Background(), "git", args...)
		cmd.Dir = dir
		out, _ := cmd.Output()
		return strings.TrimSpace(string(out))
	}
	seconds, err := strconv.ParseInt(cmp.Or(epoch, git("log", "-1", "--format=%ct")), 10, 64)
	if err != nil {
		return nil, errors.New("the files need a time: build from a commit, or set SOURCE_DATE_EPOCH to seconds since 1970")
	}
	r := &release{time: time.Unix(seconds, 0).UTC(), source: os.DirFS(dir)}
	if commit := git("rev-parse", "HEAD"); version == "" && len(commit) > 12 {
		tag := func(how string) string { return git("describe", "--tags", "--match=v[0-9]*", how) }
		version = cmp.Or(tag("--exact-match"), module.PseudoVersion(semver.Major(tag("--abbrev=0")), tag("--abbrev=0"), r.time, commit[:12]))
		if git("status", "--porcelain") != "" {
			version += "+dirty"
		}
	}
	if r.version = "v" + strings.TrimPrefix(version, "v"); !semver.IsValid(r.version) {
		return nil, fmt.Errorf("%q is not a version: give one, as in VERSION=v1.2.3", version)
	}
	return r, nil
}

func (r *release) compile(goos, arch string) ([]byte, error) {
	dir, err := os.MkdirTemp("", "behalf-dist")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	program := filepath.Join(dir, "behalf")
	// The version names the commit. With Go's stamp too, a clone and a worktree would give different bytes.
	cmd := exec.CommandContext(context.Background(), "go", "build", "-trimpath", "-buildvcs=false", "-o", program,
		"-ldflags", "-s -w -X github.com/behalf-iam/behalf/internal/cli.version="+r.version, "./cmd/behalf")
	cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+goos, "GOARCH="+arch), os.Stderr
	fmt.Fprintf(os.Stderr, "dist: building %s for %s/%s\n", r.version, goos, arch)
	if err := cmd.Run(); err != nil {
		return nil, err
	}
	return os.ReadFile(program)
}

// write replaces dir with the targets' packages and their checksums. A build that fails leaves it as it was.
func (r *release) write(dir string, targets []string, compile func(goos, arch string) ([]byte, error)) error {
	if len(targets) == 0 || slices.ContainsFunc(targets, func(t string) bool { return strings.Count(t, "/") != 1 }) {
		return fmt.Errorf("the targets are %q: write each as OS/ARCH, as in linux/amd64", targets)
	}
	packages := map[string][]byte{}
	for _, target := range targets {
		goos, arch, _ := strings.Cut(target, "/")
		program, err := compile(goos, arch)
		if err != nil {
			return fmt.Errorf("building for %s: %w", target, err)
		}
		packed, err := r.pack(goos, arch, program)
		if err != nil {
			return fmt.Errorf("packing for %s: %w", target, err)
		}
		maps.Copy(packages, packed)
	}
	var sums []byte
	for _, name := range slices.Sorted(maps.Keys(packages)) {
		sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(packages[name]), name)
	}
	packages["SHA256SUMS"] = sums
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o755)); err != nil { //nolint:gosec // made to be handed out
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(packages)) {
		if err := os.WriteFile(filepath.Join(dir, name), packages[name], 0o644); err != nil { //nolint:gosec // the same
			return err
		}
		fmt.Fprintln(os.Stderr, "dist: wrote", filepath.Join(dir, name))
	}
	return nil
}
