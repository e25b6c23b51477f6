package attest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// ReadFolder returns the regular files of dir, which holds evidence, collateral or roots.
func ReadFolder(dir string) (map[string][]byte, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}

	files := map[string][]byte{}
	left := int64(8 * MaxSize)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		info, err := os.Stat(path)
		if err != nil || !info.Mode().IsRegular() || strings.HasPrefix(entry.Name(), ".") {
			continue
		}
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		content, err := io.ReadAll(io.LimitReader(f, left+1))
		if err := errors.Join(err, f.Close()); err != nil {
			return nil, err
		}
		left -= int64(len(content))
		if left < 0 {
			return nil, fmt.Errorf("the files in %s are over %d MiB together", dir, 8*MaxSize>>20)
		}
		// An editor may have added a byte-order mark to what is text.
		if extension := filepath.Ext(path); extension == ".pem" || extension == ".json" {
			if decoded, fault := text.Decode(content); fault == nil {
				content = []byte(decoded)
			}
		}
		files[entry.Name()] = content
	}
	return files, nil
}

// ReadRoots returns the certificates in a folder.
func ReadRoots(dir string) (*Roots, error) {
	files, err := ReadFolder(dir)
	if err != nil {
		return nil, err
	}
	roots := new(Roots)
	for name, content := range files {
		switch strings.ToLower(filepath.Ext(name)) {
		case ".pem", ".crt", ".cer", ".der":
			if err := roots.Add(name, content); err != nil {
				return nil, fmt.Errorf("%s: %w", filepath.Join(dir, name), err)
			}
		}
	}
	if roots.Empty() {
		return nil, fmt.Errorf("%s holds no root certificate in a file that ends in .pem, .crt, .cer or .der", dir)
	}
	return roots, nil
}

// Report authenticates and appraises e, without a challenge, and returns all that was
// found in the form of behalf attest verify --json. The claims are nil unless e is authentic.
func (v Verifier) Report(e *Evidence, r *Rules) (report map[string]any, c *Claims, objections []*Objection) {
	c, o := v.Authenticate(e)
	report = map[string]any{}
	objections = []*Objection{o}
	if o == nil {
		report = c.Details
		objections = c.Objections(r)
		if len(r.Allow) > 0 && r.Match(c) == nil {
			objections = append(objections, r.Mismatch(c))
		}
		for name, t := range map[string]time.Time{"valid_from": c.From, "valid_until": c.Until} {
			report[name] = nil
			if !t.IsZero() {
				report[name] = t
			}
		}
	}

	codes := []string{}
	for _, o := range objections {
		codes = append(codes, o.Code)
	}
	report["kind"] = e.Kind
	report["signatures_valid"] = o == nil
	report["refused_for"] = codes
	report["objections"] = objections
	return report, c, objections
}
