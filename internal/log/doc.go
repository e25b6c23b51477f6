// Package log has no code. The packages below it keep the log, from which all of a server's state is derived.
//
// Start with entry, the stored format, and then ledger, which appends entries to a Merkle tree, and proves,
// exports and archives them. store keeps that tree in SQLite or PostgreSQL. The other two packages only read:
// story tells who allowed a request and on what, and ocsf writes entries as events for a SIEM.
package log
