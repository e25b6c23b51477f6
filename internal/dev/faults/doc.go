// Package faults has only tests. They run nodes, sidecars and agents as processes
// under load, break one thing after another, and check that the promises hold.
// docs/dev/testing.md says how to run them and how to reproduce a failure.
package faults
