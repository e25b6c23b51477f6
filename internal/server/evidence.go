package server

import (
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/measure"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// evidence shows a sidecar what this server runs on, bound to their channel.
func (s *Server) evidence(nonce []byte, handshake [32]byte) (*attest.Evidence, error) {
	if s.config.Attest == "" || len(nonce) != 32 {
		return nil, problem.New(problem.Forbidden, "the server shows no evidence of its own").
			Try("start it with behalf serve --attest KIND")
	}
	identity := s.authority.Identity()
	key := identity.History().PublicKey()
	binding, err := api.ServerBinding(nonce, key, handshake)
	if err != nil {
		return nil, err
	}

	// The hardware is slow, and any enrolled agent can ask.
	s.attesting.Lock()
	defer s.attesting.Unlock()
	e, err := s.config.Machine.Collect([]attest.Kind{s.config.Attest}, measure.Request{
		Challenge: attest.Challenge{Nonce: nonce, Binding: binding, Key: key},
		Held:      identity.Key,
	})
	if err != nil {
		s.config.Log.Warn("could not collect the server's evidence", "error", err)
		return nil, problem.New(problem.Unavailable, "the server could not collect its evidence").
			Try("see the server's output")
	}
	return e, nil
}
