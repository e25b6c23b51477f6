//go:build !unix

package main

func (b *bench) startPostgres() bool { return false }
