// Package must turns an error in a test's set-up into a panic, which fails the test with the place that it came from.
// The package imports nothing, so it serves the tests of the packages that testkit is built from.
package must

// Get returns a function's result, and panics on its error.
func Get[T any](v T, err error) T {
	Do(err)
	return v
}

// Do is Get for a function with no other result.
func Do(err error) {
	if err != nil {
		panic(err)
	}
}
