package server

// Patterns returns those of the API's routes.
func (s *Server) Patterns() []string { return s.Handler().(*routes).patterns }

// InUse returns what the metric behalf_in_use would.
func (s *Server) InUse() map[string]int64 { return s.inUse() }

// SparedHandshakes counts those that would not be shed for another of their source.
func (s *Server) SparedHandshakes() (n int) {
	g := s.handshakes
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, slot := range g.slots {
		if slot.spared.Load() > g.now().UnixNano() {
			n++
		}
	}
	return n
}
