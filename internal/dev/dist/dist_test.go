package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/cli"
	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/need"
)

func testRelease(t *testing.T) *release {
	t.Helper()
	return &release{version: "v1.2.3-rc.1", time: time.Unix(1700000000, 0).UTC(), source: os.DirFS(need.Root(t))}
}

// packed returns a folder of packages whose programs are their targets' names.
func packed(t *testing.T, targets ...string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "dist")
	if err := testRelease(t).write(dir, targets, func(goos, arch string) ([]byte, error) { return []byte(goos + "/" + arch), nil }); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestArchives(t *testing.T) {
	t.Parallel()
	dir := packed(t, "linux/arm64", "darwin/amd64", "windows/amd64")
	read := func(name string) []byte { return must.Get(os.ReadFile(filepath.Join(dir, name))) }
	var want []byte
	for _, name := range []string{"arm64.deb", "darwin_amd64.tar.gz", "linux_arm64.tar.gz", "windows_amd64.zip"} {
		name = "behalf_1.2.3-rc.1_" + name
		want = fmt.Appendf(want, "%x  %s\n", sha256.Sum256(read(name)), name)
	}
	if got := read("SHA256SUMS"); !bytes.Equal(got, want) {
		t.Errorf("SHA256SUMS is\n%swant\n%s", got, want)
	}
	if again := must.Get(os.ReadFile(filepath.Join(packed(t, "windows/amd64", "darwin/amd64", "linux/arm64"), "SHA256SUMS"))); !bytes.Equal(again, want) {
		t.Errorf("packing again gave\n%swant\n%s", again, want)
	}

	mac := tree{}
	for r := tar.NewReader(must.Get(gzip.NewReader(bytes.NewReader(read("behalf_1.2.3-rc.1_darwin_amd64.tar.gz"))))); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if must.Get(h, err).ModTime.Unix() != 1700000000 || h.Uid != 0 {
			t.Errorf("%s is of %v, and of user %d", h.Name, h.ModTime, h.Uid)
		}
		mac[strings.TrimPrefix(h.Name, "behalf_1.2.3-rc.1_darwin_amd64/")] = file{must.Get(io.ReadAll(r)), h.FileInfo().Mode()}
	}
	zipped := read("behalf_1.2.3-rc.1_windows_amd64.zip")
	windows := must.Get(fs.Sub(must.Get(zip.NewReader(bytes.NewReader(zipped), int64(len(zipped)))), "behalf_1.2.3-rc.1_windows_amd64"))
	if f := mac["behalf"]; string(f.data) != "darwin/amd64" || f.mode != 0o755 {
		t.Errorf("the program for macOS is %q, with the mode %v", f.data, f.mode)
	}
	if got := must.Get(fs.ReadFile(windows, "behalf.exe")); string(got) != "windows/amd64" {
		t.Errorf("the program for Windows is %q", got)
	}
	for _, name := range []string{"LICENSE", "README.md", "docs/install.md", "man/man1/behalf-policy-sign.1", "completions/_behalf", "completions/behalf.ps1"} {
		if len(mac[name].data) == 0 || !bytes.Equal(mac[name].data, must.Get(fs.ReadFile(windows, name))) {
			t.Errorf("%s is missing, or differs between the archives", name)
		}
	}
}

func TestDebianPackage(t *testing.T) {
	t.Parallel()
	dpkg := need.Program(t, "dpkg-deb")
	deb, root := filepath.Join(packed(t, "linux/amd64"), "behalf_1.2.3-rc.1_amd64.deb"), filepath.Join(t.TempDir(), "root")
	if got := must.Get(exec.Command(dpkg, "--show", "--showformat=${Package} ${Version} ${Architecture}", deb).Output()); string(got) != "behalf 1.2.3~rc.1 amd64" {
		t.Errorf("the package is %s", got)
	}
	must.Get(exec.Command(dpkg, "--raw-extract", deb, root).Output())
	for name, mode := range map[string]fs.FileMode{
		"usr/bin/behalf": 0o755, "DEBIAN/postinst": 0o755, "DEBIAN/prerm": 0o755, "DEBIAN/postrm": 0o755, "lib/systemd/system/behalf.service": 0o644,
		"usr/share/man/man1/behalf.1.gz": 0o644, "usr/share/bash-completion/completions/behalf": 0o644, "usr/share/doc/behalf/docs/install.md": 0o644,
	} {
		if info := must.Get(os.Stat(filepath.Join(root, name))); info.Mode() != mode || info.Size() == 0 {
			t.Errorf("%s has the mode %v, and %d bytes", name, info.Mode(), info.Size())
		}
	}
}

func TestAFailedBuildKeepsTheLastPackages(t *testing.T) {
	t.Parallel()
	dir := packed(t, "darwin/arm64")
	for target, words := range map[string]string{"linux/amd64": "no compiler", "linux": "OS/ARCH"} {
		err := testRelease(t).write(dir, []string{target}, func(string, string) ([]byte, error) { return nil, errors.New("no compiler") })
		if left := must.Get(os.ReadDir(dir)); err == nil || !strings.Contains(err.Error(), words) || len(left) != 2 {
			t.Errorf("%s gave %v, and left %v", target, err, left)
		}
	}
}

func TestVersionAndTime(t *testing.T) {
	t.Parallel()
	dir, program := t.TempDir(), need.Program(t, "git")
	git := func(args ...string) {
		cmd := exec.Command(program, append([]string{"-C", dir, "-c", "user.name=test", "-c", "user.email=test@example.com"}, args...)...)
		cmd.Env = append(os.Environ(), "GIT_CONFIG_GLOBAL="+os.DevNull, "GIT_COMMITTER_DATE=@1700000000 +0100")
		must.Get(cmd.Output())
	}
	check := func(version, epoch, want string) {
		t.Helper()
		r, err := newRelease(dir, version, epoch)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(r.version, " at ", r.time.Unix())
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q and %q gave %s, want %s", version, epoch, got, want)
		}
	}
	git("init")
	check("1.0.0", "5", "v1.0.0 at 5")
	check("", "5", "VERSION=")
	check("../1", "5", "VERSION=")
	check("v1.0.0", "", "SOURCE_DATE_EPOCH")
	git("commit", "--allow-empty", "-m", "one")
	check("", "today", "SOURCE_DATE_EPOCH")
	check("", "", "v0.0.0-20231114221320-")
	git("tag", "v0.3.0")
	check("", "", "v0.3.0 at 1700000000")
	git("commit", "--allow-empty", "-m", "two")
	check("", "", "v0.3.1-0.20231114221320-")
	must.Get(os.Create(filepath.Join(dir, "new"))).Close()
	check("", "", "+dirty at ")
}

func TestManual(t *testing.T) {
	t.Parallel()
	pages := tree{}
	testRelease(t).addManual(pages, cli.Commands())
	page := string(pages["man/man1/behalf-run.1"].data)
	for _, want := range []string{"in which * stays within a path segment and ** crosses them", "'github:read /repos/acme/**'", `\fB--agent\fP \fINAME\fP`, "--server"} {
		if !strings.Contains(page, want) {
			t.Errorf("the page of run lacks %q:\n%s", want, page)
		}
	}
	if _, ok := pages["man/man1/behalf-demo-agent.1"]; ok {
		t.Error("a hidden command has a page")
	}
}

// No test can run the unit or the manifests, but a flag that is renamed should not break them unseen.
func TestDeploymentsUseRealFlags(t *testing.T) {
	t.Parallel()
	source := testRelease(t).source
	flags := regexp.MustCompile(`BEHALF_FLAGS=([^"]+)`).FindSubmatch(must.Get(fs.ReadFile(source, "deploy/debian/behalf.service")))[1]
	lines := [][]string{strings.Fields("serve " + string(flags))}
	for _, name := range []string{"server.yaml", "agent.yaml"} {
		var workload struct {
			Spec struct {
				Template struct {
					Spec struct {
						Init       []struct{ Args []string } `yaml:"initContainers"`
						Containers []struct{ Args []string }
					}
				}
			}
		}
		if err := yaml.Unmarshal(must.Get(fs.ReadFile(source, "deploy/kubernetes/"+name)), &workload); err != nil {
			t.Fatal(err)
		}
		pod := workload.Spec.Template.Spec
		for _, c := range append(pod.Init, pod.Containers...) {
			if c.Args != nil {
				lines = append(lines, c.Args)
			}
		}
	}
	if len(lines) != 3 {
		t.Fatalf("found %q, want the unit's, the server's and the sidecar's", lines)
	}
	for _, args := range lines {
		cmd, rest, err := cli.Commands().Find(args)
		if err := errors.Join(err, cmd.ParseFlags(rest), cmd.ValidateFlagGroups()); err != nil || cmd.Name() != args[0] {
			t.Errorf("%q runs %s: %v", args, cmd.CommandPath(), err)
		}
	}
}
