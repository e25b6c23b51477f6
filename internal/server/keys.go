package server

import (
	"context"
	"time"

	"github.com/behalf-iam/behalf/internal/server/settings"
)

// tendKeys keeps the authority's keys fresh, and follows [admin.RotateKey], until ctx ends.
func (s *Server) tendKeys(ctx context.Context) {
	for wait := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		wait = time.Second / 2
		if err := s.refreshKeys(ctx); err != nil && ctx.Err() == nil {
			wait = 10 * time.Second
			s.config.Log.Warn("could not renew or take up the server's keys", "error", err)
		}
	}
}

func (s *Server) refreshKeys(ctx context.Context) error {
	identity, err := s.authority.Identity().Latest()
	if err != nil {
		return err
	}
	saved, err := settings.Read(s.config.Home)
	signer := s.authority.LogSigner()
	if err == nil && len(saved.LogSuccessions) > len(signer.Successions) {
		signer, err = saved.LogSigner(settings.Ring(s.config.Home, s.config.KeyServices), identity.Identifier())
	}
	if err != nil {
		return err
	}
	return s.authority.TendKeys(ctx, identity, signer)
}
