// Package show lays out for a terminal the things that take more than a line or a plain table: an agent, a
// policy, a held request, a grant. It asks no question and calls no server. Each file has one subject.
package show
