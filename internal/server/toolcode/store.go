package toolcode

import (
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Store keeps the copies of tools' code, each under its hash.
type Store struct {
	Dir string
	// Hidden returns the paths that no tool may see.
	Hidden func() []string
}

// maxPaths bounds the paths of one tool's code, including the paths that its links lead to.
const maxPaths = policy.MaxCodePaths

// Measure returns a tool's program and the hashes of its code as they are now, and keeps a copy.
// The paths that the tool's code already lists count too, so that a person can add a path.
func (s *Store) Measure(tool *policy.Tool) (*api.Code, error) {
	program, err := resolveProgram(tool.Command)
	if signed := tool.Code.Program; signed != "" && paths.Exists(signed) {
		program, err = signed, nil
	}
	if err != nil {
		return nil, err
	}

	r := read(tool.Command, program)
	for path := range tool.Code.Hashes {
		r.add(path)
	}

	// A link may lead to more code, which is then left out of any folder that holds it. So everything is hashed
	// again until no path is added.
	for len(r.paths) <= maxPaths {
		known := paths.Sorted(r.paths)
		code := &api.Code{Program: program, Hashes: map[string]string{}}
		apart := s.apart(tool, known)
		r.paths = slices.Clone(known)
		for _, path := range known {
			hash, outward, err := s.keep(path, apart)
			if err != nil {
				return nil, err
			}
			code.Hashes[path] = hash
			for _, target := range outward {
				if !paths.WithinAny(target, r.paths) && !slices.Contains(apart, target) {
					r.add(target)
				}
			}
		}
		if len(r.paths) == len(known) {
			return code, nil
		}
	}
	return nil, fmt.Errorf("its code is in over %d places", maxPaths)
}

// apart returns what is left out of any path of code that holds it: the other paths of code, the tool's data,
// and what is hidden.
func (s *Store) apart(tool *policy.Tool, code []string) []string {
	return slices.Concat(code, paths.ResolveAll(slices.Concat(tool.Command.Write, s.Hidden())))
}

// keep copies a path, and returns its hash and where its links lead.
func (s *Store) keep(path string, apart []string) (hash string, outward []string, err error) {
	if paths.WithinAny(path, paths.ResolveAll(s.Hidden())) {
		return "", nil, fmt.Errorf("%s is where behalf or its owner keeps keys", path)
	}
	if err := os.MkdirAll(s.Dir, 0o700); err != nil {
		return "", nil, err
	}

	c := &copier{to: filepath.Join(s.Dir, "new-"+rand.Text()), apart: apart}
	defer os.RemoveAll(c.to)
	if hash, err = c.hash(path); err != nil {
		return "", nil, err
	}
	if err := os.Rename(c.to, s.copyOf(hash)); err != nil && !paths.Exists(s.copyOf(hash)) {
		return "", nil, err
	}
	return hash, c.outward, os.Chtimes(s.copyOf(hash), time.Now(), time.Now())
}

func (s *Store) copyOf(hash string) string { return filepath.Join(s.Dir, hash) }

// Changed returns the paths of a tool's code that are not as they were signed, or that are new.
func (s *Store) Changed(tool *policy.Tool) (changed []string) {
	signed := slices.Sorted(maps.Keys(tool.Code.Hashes))
	apart := s.apart(tool, signed)
	for _, path := range signed {
		if hash, err := (&copier{apart: apart}).hash(path); err != nil || hash != tool.Code.Hashes[path] {
			changed = append(changed, path)
		}
	}
	return append(changed, unsigned(read(tool.Command, tool.Code.Program), signed)...)
}

// unsigned returns the code that a command would use, and that lies in none of the signed paths.
func unsigned(r *reading, signed []string) []string {
	return slices.DeleteFunc(slices.Clone(r.paths), func(path string) bool { return paths.WithinAny(path, signed) })
}

// unusedLife is how long a copy is kept that the active policy does not name. A draft may name the copy.
const unusedLife = 7 * 24 * time.Hour

// Prune removes the copies that are no longer needed.
func (s *Store) Prune(active *policy.Policy) (err error) {
	var named []string
	for _, tool := range active.Tools.All {
		named = slices.AppendSeq(named, maps.Values(tool.Code.Hashes))
	}

	entries, _ := os.ReadDir(s.Dir) // the folder does not exist before the first copy
	for _, e := range entries {
		info, gone := e.Info()
		if gone == nil && !slices.Contains(named, e.Name()) && time.Since(info.ModTime()) > unusedLife {
			err = errors.Join(err, os.RemoveAll(s.copyOf(e.Name())))
		}
	}
	return err
}
