package internet

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"crypto/sha1"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/behalf-iam/behalf/internal/dev/testkit"
)

// This file has one made-up package, widget, at each registry.

// TarGz packs files.
func TarGz(files map[string]string) []byte {
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	w := tar.NewWriter(z)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		testkit.Check(w.WriteHeader(&tar.Header{Name: name, Mode: 0o755, Size: int64(len(files[name]))}))
		testkit.Must(w.Write([]byte(files[name])))
	}
	testkit.Check(w.Close())
	testkit.Check(z.Close())
	return packed.Bytes()
}

func zipped(files map[string]string) []byte {
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	for name, content := range files {
		testkit.Must(testkit.Must(w.Create(name)).Write([]byte(content)))
	}
	testkit.Check(w.Close())
	return packed.Bytes()
}

// Crate returns the package for cargo, whose index is a repository at the git host.
func Crate() []byte {
	return TarGz(map[string]string{"widget-1.0.0/Cargo.toml": "[package]\nname = \"widget\"\nversion = \"1.0.0\"\n", "widget-1.0.0/src/lib.rs": ""})
}

func addRegistries(mux *http.ServeMux) {
	serve := func(path, contentType string, content []byte) {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", contentType)
			w.Write(content)
		})
	}
	const binary = "application/octet-stream"
	sha1Of := func(content []byte) string { return fmt.Sprintf("%x", sha1.Sum(content)) }

	const tarball = "registry.npmjs.org/widget/-/widget-1.0.0.tgz"
	npm := TarGz(map[string]string{"package/package.json": `{"name": "widget", "version": "1.0.0"}`, "package/index.js": "console.log('widget for node')"})
	serve(tarball, binary, npm)
	serve("registry.npmjs.org/widget", "application/json", []byte(encode(object{"name": "widget", "dist-tags": object{"latest": "1.0.0"},
		"versions": object{"1.0.0": object{"name": "widget", "version": "1.0.0", "dist": object{"tarball": "https://" + tarball, "shasum": sha1Of(npm)}}}})))
	for _, pattern := range []string{"PUT registry.npmjs.org/{name}", "POST registry.npmjs.org/-/npm/v1/security/"} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, object{}) })
	}

	const wheel = "files.pythonhosted.org/packages/widget-1.0-py3-none-any.whl"
	serve("pypi.org/simple/widget/", "text/html", []byte(`<!DOCTYPE html><a href="https://`+wheel+`">widget-1.0-py3-none-any.whl</a>`))
	serve(wheel, binary, zipped(map[string]string{
		"widget.py":                     "print('widget for python')",
		"widget-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: widget\nVersion: 1.0\n",
		"widget-1.0.dist-info/WHEEL":    "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
		"widget-1.0.dist-info/RECORD":   "",
	}))

	const module, goMod = "proxy.golang.org/example.test/widget/@v/v1.0.0", "module example.test/widget\n"
	serve(module+".info", "application/json", []byte(`{"Version": "v1.0.0"}`))
	serve(module+".mod", binary, []byte(goMod))
	serve(module+".zip", binary, zipped(map[string]string{"example.test/widget@v1.0.0/go.mod": goMod, "example.test/widget@v1.0.0/widget.go": "package widget\n"}))

	serve("static.crates.io/crates/widget/1.0.0/download", binary, Crate())

	const artifact = "repo.maven.apache.org/maven2/test/example/widget/1/widget-1.pom"
	pom := []byte("<project><modelVersion>4.0.0</modelVersion><groupId>test.example</groupId><artifactId>widget</artifactId><version>1</version><packaging>pom</packaging></project>")
	serve(artifact, "text/xml", pom)
	serve(artifact+".sha1", "text/plain", []byte(sha1Of(pom)))
}
