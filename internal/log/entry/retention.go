package entry

import "time"

// Retention says for how long the state depends on an entry. The zero value
// says that it never does.
type Retention struct {
	Topic   string
	Replace bool      // the topic's earlier entries no longer matter
	Until   time.Time // zero: until it is replaced
	// Forget is a topic none of whose entries matters any more.
	Forget string
}
