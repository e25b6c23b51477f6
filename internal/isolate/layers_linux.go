package isolate

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// staging is where layers are put together. The command gets another folder there in any case.
const staging = "/dev"

// collectLayers adds a tree for each layer. It drops what was to show within a layer whose lower side shows anyway.
func (m *mounter) collectLayers(trees map[string]tree) {
	if len(m.Layers) == 0 {
		return
	}
	m.check("emptying", staging, unix.Mount("tmpfs", staging, "tmpfs", unix.MS_NOSUID, "mode=700"))
	for i, layer := range m.Layers {
		// An overlay leaves marks in its upper side, so the store has another folder for when there is no overlay.
		source := filepath.Join(layer.Store, "alone")
		at := fmt.Sprint(staging, "/", i)
		overlaid := !layer.Opaque && m.overlay(layer, at) == nil
		if overlaid {
			source = filepath.Join(at, "merged")
		}
		m.check("making", source, os.MkdirAll(source, 0o700))

		for path, t := range trees {
			if overlaid && slices.Contains(m.Show, path) && m.nearestLayer(path) == layer.Path {
				unix.Close(t.fd)
				delete(trees, path)
			}
		}
		if t, shared := trees[layer.Path]; shared { // by --read, or as a toolchain
			if !overlaid {
				continue
			}
			unix.Close(t.fd)
		}
		trees[layer.Path] = m.clone(source, unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NODEV)
	}
}

func (m *mounter) nearestLayer(path string) (nearest string) {
	for _, dir := range m.layerPaths() {
		if paths.Within(path, dir) && len(dir) > len(nearest) {
			nearest = dir
		}
	}
	return nearest
}

// overlay mounts a layer at at/merged. Between the person's folder and the store lies a mask, which takes
// away each hidden or replaced file, even if the person makes the file during the run.
func (m *mounter) overlay(layer Layer, at string) error {
	none := filepath.Join(at, "none")
	mask := filepath.Join(at, "mask")
	merged := filepath.Join(at, "merged")
	upper := filepath.Join(layer.Store, "upper")
	work := filepath.Join(layer.Store, "work")
	for _, dir := range []string{none, mask, merged, upper, work} {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
	}

	var masked []string
	for _, path := range paths.Sorted(slices.AppendSeq(slices.Clone(m.Hide), maps.Keys(m.Replace))) {
		name, err := filepath.Rel(layer.Path, path)
		if err != nil || !filepath.IsLocal(name) || paths.WithinAny(path, masked) {
			continue
		}
		masked = append(masked, path)
		whiteout := filepath.Join(mask, name)
		madeDir := os.MkdirAll(filepath.Dir(whiteout), 0o700)
		madeWhiteout := unix.Mknod(whiteout, unix.S_IFCHR, 0)
		if err := errors.Join(madeDir, madeWhiteout); err != nil {
			return err
		}
	}

	// The options have no way to hold every path, so the folders are named by descriptors.
	var names []any
	for _, dir := range []string{layer.Path, upper, work} {
		fd, err := openReal(dir)
		if errors.Is(err, unix.ENOENT) { // the person has no such folder yet
			fd, err = openReal(none)
		}
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		names = append(names, fmt.Sprint("/proc/self/fd/", fd))
	}
	options := "lowerdir=" + mask + fmt.Sprintf(":%s,upperdir=%s,workdir=%s,userxattr", names...)
	return unix.Mount("overlay", merged, "overlay", 0, options)
}
