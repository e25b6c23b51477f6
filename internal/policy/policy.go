// Package policy reads, checks and evaluates the five files that say what agents
// may do, and defines how their signed versions chain.
//
// A [Policy] never changes once loaded, and its answers depend on nothing but
// their arguments, so that any decision can be replayed.
//
// Start at [Policy.Judge], in judge.go, to see how a request is judged, and at [Engines.Load] to see how the files
// become a Policy. Each file has its reader: people.go, matrix.go, catalog.go, tools.go and relations.go.
// What a rule can read is listed once, in [InputFields]. Rego, OpenFGA's language and Sigstore's bundles are left to
// the [Engines], which are in internal/ext. Of the packages below this one, preset adds known tools to a draft,
// drafts compares drafts, and conform holds a policy to the standard.
package policy

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

// The files of a policy. All but the last must be there.
const (
	PeopleFile    = "people.yaml"
	MatrixFile    = "matrix.yaml"
	CatalogFile   = "catalog.yaml"
	ToolsFile     = "tools.yaml"
	RelationsFile = "relations.fga.yaml"
)

// FileNames lists the files of a policy.
func FileNames() []string {
	return []string{PeopleFile, MatrixFile, CatalogFile, ToolsFile, RelationsFile}
}

// maxFiles bounds the number of a policy's files, counting its OpenAPI documents.
const maxFiles = 64

func isPart(name string) bool { return slices.Contains(FileNames(), name) || isDocument(name) }

// MaxFileSize is the size limit of each file, in bytes.
const MaxFileSize = 2 << 20

// Files are a policy's bytes, exactly as they were saved, by file name.
type Files map[string][]byte

// ReadDir reads the draft in dir.
func ReadDir(dir string) (Files, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	files := Files{}
	for _, e := range entries {
		name := e.Name()
		if !isPart(name) {
			// A misnamed relations file would silently relate everyone to everything.
			if looksLikeRelations(name) {
				cause := "this file would be ignored: name it " + RelationsFile + ", or move it out of the policy's folder"
				return nil, Mistakes{{name, 1, cause}}
			}
			continue
		}
		f, err := os.Open(filepath.Join(dir, name))
		if err != nil {
			return nil, err
		}
		files[name], err = io.ReadAll(io.LimitReader(f, MaxFileSize+1))
		if err := errors.Join(err, f.Close()); err != nil {
			return nil, err
		}
	}
	return files, nil
}

func looksLikeRelations(name string) bool {
	lower := strings.ToLower(name)
	extensions := []string{".yaml", ".yml", ".fga", ".txt"}
	return strings.HasPrefix(lower, "relation") && slices.Contains(extensions, filepath.Ext(lower))
}

// Hashes returns the hash of each file.
func (f Files) Hashes() map[string]string {
	hashes := make(map[string]string, len(f))
	for name, b := range f {
		hashes[name] = codec.Hash(b)
	}
	return hashes
}

// A Mistake is a fault in a policy, and where it is.
type Mistake struct {
	File  string `json:"file"`
	Line  int    `json:"line"`
	Cause string `json:"cause"`
}

func (m Mistake) String() string { return fmt.Sprintf("%s:%d: %s", m.File, m.Line, m.Cause) }

// Mistakes is the error of a policy that does not load.
type Mistakes []Mistake

func (ms Mistakes) Error() string {
	lines := make([]string, len(ms))
	for i, m := range ms {
		lines[i] = m.String()
	}
	return strings.Join(lines, "\n")
}

func (ms Mistakes) sorted() Mistakes {
	slices.SortStableFunc(ms, func(a, b Mistake) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line))
	})
	return slices.Compact(ms)
}

// A Policy is the content of the five files.
type Policy struct {
	People   signoff.People
	IdP      *IdP // or nil
	Partners []*Partner
	Matrix   Matrix
	Catalog  Catalog
	Tools    Tools
	// Store is nil unless relations are looked up elsewhere.
	Store *RemoteStore

	// Warnings name what is allowed, but probably not meant.
	Warnings Mistakes

	rules     *rules
	relations *relations // nil: everyone is related to everything
}

// Read reads who and what a policy names, and needs no engine. The result can tell what may be granted,
// but denies any request, because its rules and relations are not compiled. For a draft, use [Engines.Read].
func Read(files Files) (*Policy, error) {
	r := &reader{files: files}
	return r.finish(r.read())
}

func (r *reader) read() *Policy {
	for name := range r.files {
		if !isPart(name) || len(r.files) > maxFiles {
			cause := fmt.Sprintf("a policy has no such file, or over %d", maxFiles)
			r.mistakes = append(r.mistakes, Mistake{name, 1, cause})
		}
	}

	p := new(Policy)
	people := r.document(PeopleFile, "idp", "people", "partners")
	p.People, p.IdP = readPeople(people)
	p.readPartners(people.get("partners"))
	p.Tools = r.tools(p.IdP)
	p.Catalog = r.catalog(&p.Tools)
	p.Matrix = r.matrix(p)
	p.Catalog.warnOfUnknownTools(&p.Tools)
	p.relations = r.relations(p)
	p.checkPartners()
	return p
}

func (r *reader) load() *Policy {
	p := r.read()
	p.rules = r.compile()
	p.relations.embed(r.engines.Relations, p)
	return p
}

func (r *reader) finish(p *Policy) (*Policy, error) {
	if len(r.mistakes) > 0 {
		return nil, r.mistakes.sorted()
	}
	p.Warnings = r.warnings.sorted()
	return p, nil
}

// Destinations returns where each secret is sent, by its name.
func (p *Policy) Destinations() map[string][]string {
	all := map[string][]string{}
	add := func(name, destination string) {
		if name != "" && !slices.Contains(all[name], destination) {
			all[name] = append(all[name], destination)
			slices.Sort(all[name])
		}
	}
	for _, t := range p.Tools.Variants() {
		for _, name := range t.Needs() {
			add(name, t.Destination)
		}
	}
	for _, c := range p.Catalog.Checkers {
		add(c.Secret, c.Destination())
	}
	for _, e := range p.Tools.Enforcers {
		add(e.Secret, e.Destination())
	}
	if p.Store != nil {
		add(p.Store.Credential.Secret, p.Store.Destination())
	}
	p.IdP.destinations(add)
	add(p.Matrix.Webhook.URL, WebhookURL)
	add(p.Matrix.Webhook.Key, WebhookKey)
	return all
}

// IsOwner reports whether person may sign the next version.
func (p *Policy) IsOwner(person *signoff.Person) bool { return person.HasRole(p.Matrix.Owners) }

// OwnerNames lists those who may sign the next version, as words.
func (p *Policy) OwnerNames() string { return strings.Join(p.People.WithRole(p.Matrix.Owners), " or ") }
