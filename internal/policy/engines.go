package policy

// Engines compile and evaluate the parts of a policy that other projects' languages express.
type Engines struct{}

// Load is [Load] with these engines.
func (Engines) Load(files Files) (*Policy, error) { return Load(files) }

// Check is [Check] with these engines.
func (Engines) Check(files Files) (*Policy, error) { return Check(files) }

// CheckBundles is [CheckBundles] with these engines.
func (Engines) CheckBundles(before, next *Policy, files Files, bundles [][]byte) error {
	return CheckBundles(before, next, files, bundles)
}
