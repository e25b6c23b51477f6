package problem

// Local returns the error of a command on this machine, with what to do about it.
// No server refused anything, so the Problem has no code.
func Local(what, hint string) error { return &Problem{Detail: what, Hint: hint} }
