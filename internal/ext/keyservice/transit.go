package keyservice

import (
	"context"
	"encoding/base64"
	"errors"
	"strings"

	vault "github.com/hashicorp/vault/api"

	"github.com/behalf-iam/behalf/internal/identity/keys"
)

// transit is the engine of that name in Vault or OpenBao, which VAULT_ADDR and
// VAULT_TOKEN lead to. A key's first version is the only one used, so that a
// rotation on that side does not change an identity.
type transit struct{ mount string }

func (t transit) write(ctx context.Context, operation, name string, body map[string]any) (map[string]any, error) {
	return t.call(func(l *vault.Logical) (*vault.Secret, error) {
		return l.WriteWithContext(ctx, t.mount+"/"+operation+"/"+name, body)
	})
}

func (transit) call(do func(*vault.Logical) (*vault.Secret, error)) (map[string]any, error) {
	c, err := vault.NewClient(nil)
	if err != nil {
		return nil, err
	}
	defer c.CloneConfig().HttpClient.CloseIdleConnections()
	reply, err := do(c.Logical())
	if reply == nil {
		return nil, err
	}
	return reply.Data, err
}

// dig returns the string at a path within a reply, or an empty one.
func dig(v any, path ...string) string {
	for _, name := range path {
		object, _ := v.(map[string]any)
		v = object[name]
	}
	s, _ := v.(string)
	return s
}

func (t transit) Create(ctx context.Context, useRSA bool) (string, error) {
	name := keys.NewName()
	kind := "ecdsa-p256"
	if useRSA {
		kind = "rsa-2048"
	}
	_, err := t.write(ctx, "keys", name, map[string]any{"type": kind})
	return name, err
}

func (t transit) Open(ctx context.Context, name string) (*keys.Key, error) {
	described, err := t.call(func(l *vault.Logical) (*vault.Secret, error) {
		return l.ReadWithContext(ctx, t.mount+"/keys/"+name)
	})
	if err != nil {
		return nil, err
	}
	if described == nil {
		return nil, errors.New("it has no key " + name)
	}
	public, err := parsePublicPEM(dig(described, "keys", "1", "public_key"))
	if err != nil {
		return nil, err
	}
	return keys.RemoteKey(public, "the key is in transit, which signs in software", func(ctx context.Context, digest []byte) ([]byte, error) {
		request := map[string]any{"input": digest, "prehashed": true, "hash_algorithm": "sha2-256", "key_version": 1}
		if keys.IsRSA(public) {
			request["signature_algorithm"] = "pkcs1v15" // the default is PSS
		}
		signed, err := t.write(ctx, "sign", name, request)
		if err != nil {
			return nil, err
		}
		return base64.StdEncoding.DecodeString(strings.TrimPrefix(dig(signed, "signature"), "vault:v1:"))
	})
}

func (t transit) Wrap(ctx context.Context, secret []byte) (string, []byte, error) {
	name := keys.NewName()
	if _, err := t.write(ctx, "keys", name, map[string]any{"type": "aes256-gcm96"}); err != nil {
		return "", nil, err
	}
	sealed, err := t.write(ctx, "encrypt", name, map[string]any{"plaintext": secret})
	return name, []byte(dig(sealed, "ciphertext")), err
}

func (t transit) Unwrap(ctx context.Context, name string, box []byte) ([]byte, error) {
	opened, err := t.write(ctx, "decrypt", name, map[string]any{"ciphertext": string(box)})
	if err != nil {
		return nil, err
	}
	return base64.StdEncoding.DecodeString(dig(opened, "plaintext"))
}
