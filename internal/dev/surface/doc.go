// Package surface has only tests. They hold the present code to all that a release showed to the outside: its
// commands and flags, the fields of its JSON, and the exported names of its public Go packages.
//
// Start with testdata/release-1/README.md. The routes need a running server, so the package server tests those.
package surface
