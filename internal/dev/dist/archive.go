package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/cli"
)

// A release is one version of the source.
type release struct {
	version string // with its v
	time    time.Time
	source  fs.FS
}

// A tree is files by their paths. The folders are implied.
type tree map[string]file

type file struct {
	data []byte
	mode fs.FileMode
}

func plain(data []byte) file      { return file{data, 0o644} }
func executable(data []byte) file { return file{data, 0o755} }

// pack returns a target's packages by name.
func (r *release) pack(goos, arch string, program []byte) (map[string][]byte, error) {
	contents, err := r.contents()
	if err != nil {
		return nil, err
	}
	name := "behalf_" + r.version[1:] + "_" + goos + "_" + arch
	files := tree{}
	for p, f := range contents {
		files[name+"/"+p] = f
	}
	packages := map[string][]byte{}
	if goos == "windows" {
		files[name+"/behalf.exe"] = executable(program)
		packages[name+".zip"], err = files.zip(r.time)
		return packages, err
	}
	files[name+"/behalf"] = executable(program)
	packages[name+".tar.gz"], err = files.tarGz("", r.time)
	// Go and Debian have the same names for these two.
	if err == nil && goos == "linux" && (arch == "amd64" || arch == "arm64") {
		packages["behalf_"+r.version[1:]+"_"+arch+".deb"], err = r.deb(arch, program, contents)
	}
	return packages, err
}

// contents returns what goes beside the program.
func (r *release) contents() (tree, error) {
	// The manual links to the pages at the top of the checkout, such as README.md and SECURITY.md.
	topPages, err := fs.Glob(r.source, "*.md")
	if err != nil {
		return nil, err
	}
	files := tree{}
	for _, root := range append(topPages, "LICENSE", "docs", "deploy") {
		err := fs.WalkDir(r.source, root, func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || entry.Name()[0] == '.' {
				return err
			}
			data, err := fs.ReadFile(r.source, name)
			files[name] = plain(data)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	root := cli.Commands()
	r.addManual(files, root)
	for shell, name := range map[string]string{"bash": "behalf.bash", "zsh": "_behalf", "fish": "behalf.fish", "powershell": "behalf.ps1"} {
		var script bytes.Buffer
		if err := cli.WriteCompletion(&script, root, shell); err != nil {
			return nil, err
		}
		files["completions/"+name] = plain(script.Bytes())
	}
	return files, nil
}

// tarGz lists each folder before what is in it, as dpkg requires.
func (t tree) tarGz(prefix string, modified time.Time) ([]byte, error) {
	headers := map[string]*tar.Header{}
	for name, f := range t {
		headers[name] = &tar.Header{Typeflag: tar.TypeReg, Mode: int64(f.mode), Size: int64(len(f.data))}
		for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
			headers[dir+"/"] = &tar.Header{Typeflag: tar.TypeDir, Mode: 0o755}
		}
	}
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	w := tar.NewWriter(z)
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		h := headers[name]
		h.Name, h.ModTime, h.Uname, h.Gname, h.Format = prefix+name, modified, "root", "root", tar.FormatGNU
		if err := w.WriteHeader(h); err != nil {
			return nil, err
		}
		if _, err := w.Write(t[name].data); err != nil {
			return nil, err
		}
	}
	err := errors.Join(w.Close(), z.Close())
	return b.Bytes(), err
}

func (t tree) zip(modified time.Time) ([]byte, error) {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, name := range slices.Sorted(maps.Keys(t)) {
		h := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: modified}
		h.SetMode(t[name].mode)
		f, err := w.CreateHeader(h)
		if err != nil {
			return nil, err
		}
		if _, err := f.Write(t[name].data); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return b.Bytes(), err
}
