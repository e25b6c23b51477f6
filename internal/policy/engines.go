package policy

import "fmt"

// Engines compile and evaluate the parts of a policy that are written in other projects' languages.
// The implementations are large, so they are in internal/ext, and the program's main function chooses them.
//
// Any engine may be nil. A policy that needs a missing engine does not load.
type Engines struct {
	Rules     RuleEngine
	Relations RelationEngine
	Bundles   BundleEngine
}

// Read is the package's [Read] for a draft, which nobody has checked yet.
// It also reports a Sigstore key or trusted root that cannot be used.
func (e Engines) Read(files Files) (*Policy, error) {
	r := &reader{files: files, engines: &e}
	return r.finish(r.read())
}

// Load reads a policy and compiles it for deciding requests.
func (e Engines) Load(files Files) (*Policy, error) {
	r := &reader{files: files, engines: &e}
	return r.finish(r.load())
}

// Check is Load, and also holds each constraint to its examples. A policy must pass Check to be signed.
func (e Engines) Check(files Files) (*Policy, error) {
	r := &reader{files: files, engines: &e}
	p := r.load()
	r.runExamples(p)
	return r.finish(p)
}

func missingEngine(language string) error {
	return fmt.Errorf("this program was built with no engine for %s", language)
}
