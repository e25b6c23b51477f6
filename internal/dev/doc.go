// Package dev has no code. The packages below it test, measure and pack behalf.
//
// Start with testkit, which runs a real server, sidecars and a tool within a test. need lets a test ask for a
// program that a machine may lack, and must fails a test on an error in its set-up.
// Three packages are tests only: surface holds the code to what a release showed, faults breaks running servers,
// and trials runs the large programs of others under the real command.
// Three are commands: bench measures speed, detection measures the detectors, and dist builds a release.
package dev
