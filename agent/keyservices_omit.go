//go:build behalf_omit_keyservices

package agent

import "github.com/behalf-iam/behalf/internal/identity/keys"

func keyServices() keys.Services { return nil }
