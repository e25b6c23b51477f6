package store

// Copied returns the tables that Copy copies row by row.
func Copied() []string { return copied() }
