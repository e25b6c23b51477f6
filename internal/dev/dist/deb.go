package main

import (
	"bytes"
	"compress/gzip"
	"crypto/md5" //nolint:gosec // dpkg --verify knows no other
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

// debLayout returns the files that the Debian package installs, and the package's own scripts.
func debLayout(program []byte, contents tree) (data, control tree, _ error) {
	data = tree{
		"usr/bin/behalf":                                  executable(program),
		"lib/systemd/system/behalf.service":               contents["deploy/debian/behalf.service"],
		"usr/share/behalf/apparmor":                       contents["deploy/debian/apparmor"],
		"usr/share/doc/behalf/copyright":                  contents["LICENSE"],
		"usr/share/bash-completion/completions/behalf":    contents["completions/behalf.bash"],
		"usr/share/zsh/vendor-completions/_behalf":        contents["completions/_behalf"],
		"usr/share/fish/vendor_completions.d/behalf.fish": contents["completions/behalf.fish"],
	}
	control = tree{}
	for name, f := range contents {
		switch dir, base := path.Split(name); {
		case dir == "man/man1/":
			var page bytes.Buffer
			z := gzip.NewWriter(&page)
			_, err := z.Write(f.data)
			if err := errors.Join(err, z.Close()); err != nil {
				return nil, nil, err
			}
			data["usr/share/"+name+".gz"] = plain(page.Bytes())
		case dir == "deploy/debian/":
			if slices.Contains([]string{"postinst", "prerm", "postrm"}, base) {
				control[base] = executable(f.data)
			}
		case dir != "completions/":
			// The licence is also kept under its own name, because the README links to that name.
			data["usr/share/doc/behalf/"+name] = f
		}
	}
	return data, control, nil
}

// deb returns a Debian package, in the format of deb(5).
func (r *release) deb(arch string, program []byte, contents tree) ([]byte, error) {
	data, control, err := debLayout(program, contents)
	if err != nil {
		return nil, err
	}
	var sums []byte
	kib := 0
	for _, name := range slices.Sorted(maps.Keys(data)) {
		if data[name].data == nil {
			return nil, fmt.Errorf("the source has nothing for /%s", name)
		}
		sums = fmt.Appendf(sums, "%x  %s\n", md5.Sum(data[name].data), name) //nolint:gosec // as above
		kib += (len(data[name].data) + 1023) / 1024
	}
	control["md5sums"] = plain(sums)
	// To dpkg, it is a tilde that sorts a pre-release before its release.
	control["control"] = plain(fmt.Appendf(bytes.Clone(contents["deploy/debian/control"].data),
		"Version: %s\nArchitecture: %s\nInstalled-Size: %d\n", strings.ReplaceAll(r.version[1:], "-", "~"), arch, kib))

	controlTar, err := control.tarGz("./", r.time)
	if err != nil {
		return nil, err
	}
	dataTar, err := data.tarGz("./", r.time)
	if err != nil {
		return nil, err
	}
	ar := r.appendMember([]byte("!<arch>\n"), "debian-binary", []byte("2.0\n"))
	ar = r.appendMember(ar, "control.tar.gz", controlTar)
	return r.appendMember(ar, "data.tar.gz", dataTar), nil
}

// appendMember adds a file to an ar archive, in which each starts at an even offset.
func (r *release) appendMember(ar []byte, name string, data []byte) []byte {
	ar = fmt.Appendf(ar, "%-16s%-12d%-6d%-6d%-8s%-10d`\n", name, r.time.Unix(), 0, 0, "100644", len(data))
	if ar = append(ar, data...); len(data)%2 == 1 {
		ar = append(ar, '\n')
	}
	return ar
}
