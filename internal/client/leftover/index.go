package leftover

import (
	"bytes"
	"crypto/sha1" //nolint:gosec // only its size is used
	"crypto/sha256"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client/repo"
)

// git checks a path when it adds the path to the index, and not when it reads the path from there. With an
// index that an agent has written itself, git status would enter a repository that no sweep visits, and git
// checkout would write outside the work tree. gitformat-index(5) has the format.

const maxIndexSize = 512 << 20

// sweepIndex sets aside an index that has a path which leads out of the work tree.
func (s *Snapshot) sweepIndex(gitDir string, r *Report) {
	config := filepath.Join(repo.CommonDir(gitDir), "config")
	hashSize := sha1.Size
	if parsed := parseFile(config); parsed != nil && parsed.Entries.Last("extensions.objectformat").Value == "sha256" {
		hashSize = sha256.Size
	}

	isOld := func(path string) bool { return paths.Changed(path).Before(s.Taken) }
	entries, _ := readDir(gitDir) // the scan has read the folder
	for _, e := range entries {
		name := strings.ToLower(e.Name())
		path := filepath.Join(gitDir, e.Name())
		isIndex := name == "index" || strings.HasPrefix(name, "sharedindex.")
		if !isIndex || strings.Contains(name, asideMark) || e.IsDir() {
			continue
		}
		if isOld(path) && isOld(config) && isOld(gitDir) {
			continue
		}

		content, err := paths.ReadFile(path, maxIndexSize)
		unsafe := !os.IsNotExist(err) && (err != nil || indexEscapes(content, hashSize))
		// A link may lead to where the agent can write again.
		if unsafe || paths.IsLink(path) && !isOld(path) {
			s.report(path, r)
		}
	}
}

// indexEscapes reports whether an index has a path that leads out of the work tree, or is not as git would
// write it.
func indexEscapes(index []byte, hashSize int) bool {
	const headerSize = 12
	if len(index) < headerSize || string(index[:4]) != "DIRC" {
		return false // git refuses such a file
	}

	p := &indexParser{index: index, at: headerSize, version: binary.BigEndian.Uint32(index[4:]), hashSize: hashSize}
	blocks := indexBlocks(index)
	for range binary.BigEndian.Uint32(index[8:]) {
		startsBlock := blocks[p.at]
		delete(blocks, p.at)
		if !p.next(startsBlock) || leadsOut(p.path) {
			return true
		}
	}
	return len(blocks) > 0 // git would find entries there that were not read here
}

func leadsOut(path []byte) bool {
	for part := range bytes.SplitSeq(path, []byte("/")) {
		if string(part) == ".." || bytes.EqualFold(part, []byte(".git")) {
			return true
		}
	}
	return bytes.HasPrefix(path, []byte("/"))
}

// indexBlocks returns the offsets from which git's threads read entries. It takes them from whatever looks
// like git's table of offsets.
func indexBlocks(index []byte) map[int]bool {
	offsets := map[int]bool{}
	for rest, found := index, true; found; {
		_, rest, found = bytes.Cut(rest, []byte("IEOT"))
		if len(rest) < 8 || binary.BigEndian.Uint32(rest[4:]) != 1 { // the table's size, then its version
			continue
		}
		table := rest[8:max(8, min(len(rest), 4+int(binary.BigEndian.Uint32(rest))))]
		if len(offsets) > 0 { // git writes only one table
			return map[int]bool{-1: true}
		}
		for row := range slices.Chunk(table[:len(table)/8*8], 8) {
			offsets[int(binary.BigEndian.Uint32(row))] = true
		}
	}
	return offsets
}

// An indexParser reads the paths of an index in turn.
type indexParser struct {
	index    []byte
	at       int
	version  uint32
	hashSize int
	path     []byte
}

// next reads an entry, and reports whether it is well formed.
func (p *indexParser) next(startsBlock bool) bool {
	const (
		statSize     = 40
		extendedFlag = 0x4000
		lengthMask   = 0xfff
	)
	start := p.at
	p.at += statSize + p.hashSize + 2
	if p.at+2 > len(p.index) {
		return false
	}

	flags := binary.BigEndian.Uint16(p.index[p.at-2:])
	if flags&extendedFlag != 0 {
		p.at += 2
	}

	kept := 0 // the bytes of the previous path that version 4 does not repeat
	if p.version == 4 {
		kept = len(p.path) - p.number()
		if startsBlock && kept != 0 || kept < 0 {
			return false
		}
	}

	rest, _, ended := bytes.Cut(p.index[p.at:], []byte{0})
	p.path = append(p.path[:kept], rest...)
	p.at += len(rest) + 1
	if p.version != 4 {
		p.at = start + (p.at-start+7)/8*8
	}
	return ended && len(p.path) <= 2*lengthMask && int(flags&lengthMask) == min(len(p.path), lengthMask)
}

// number reads one of git's numbers of variable length. No path needs over three bytes.
func (p *indexParser) number() int {
	n := -1
	for end := min(p.at+3, len(p.index)); p.at < end; {
		c := p.index[p.at]
		p.at++
		n = (n+1)<<7 | int(c&0x7f)
		if c&0x80 == 0 {
			return n
		}
	}
	return maxIndexSize
}
