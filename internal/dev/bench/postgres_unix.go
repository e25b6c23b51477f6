//go:build unix

package main

import (
	"os"

	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
)

// startPostgres gives the section an empty database, and reports whether there is a PostgreSQL to do so.
func (b *bench) startPostgres() bool {
	if postgres.Find() == "" {
		return false
	}
	pg := must(postgres.New())
	b.cleanUps = append(b.cleanUps, pg.Close)
	b.database = must(pg.NewDatabase())
	for pid, p := range processes() {
		if p.parent == os.Getpid() && p.name == "postgres" {
			b.parties[pid] = postgresParty
		}
	}
	return true
}
