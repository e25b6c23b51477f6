//go:build unix && !linux

package main

// probe is for the tests of isolation, which only Linux has.
func probe() {}
