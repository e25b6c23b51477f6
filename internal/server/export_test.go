package server

// Patterns returns those of the API's routes.
func (s *Server) Patterns() []string { return s.Handler().(*routes).patterns }
