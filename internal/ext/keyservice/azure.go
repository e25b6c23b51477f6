package keyservice

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/Azure/azure-sdk-for-go/sdk/security/keyvault/azkeys"

	"github.com/behalf-iam/behalf/internal/identity/keys"
)

// azureVault logs in as the SDK does by default. Its keys' names include their versions.
type azureVault struct {
	host      string
	hsm       bool // a standard vault has none
	transport http.RoundTripper
	login     azcore.TokenCredential
}

func (a azureVault) client() (c *azkeys.Client, err error) {
	options := new(azkeys.ClientOptions)
	if a.transport != nil {
		options.Transport = &http.Client{Transport: a.transport}
	} else if a.login, err = azidentity.NewDefaultAzureCredential(nil); err != nil {
		return nil, err
	}
	return azkeys.NewClient("https://"+a.host, a.login, options)
}

func (a azureVault) createKey(ctx context.Context, kind azkeys.KeyType, p azkeys.CreateKeyParameters) (*azkeys.Client, *azkeys.ID, error) {
	c, err := a.client()
	if err != nil {
		return nil, nil, err
	}
	if a.hsm {
		kind += "-HSM"
	}
	p.Kty = &kind
	made, err := c.CreateKey(ctx, keys.NewName(), p, nil)
	if err != nil {
		return nil, nil, err
	}
	if made.Key == nil || made.Key.KID == nil {
		return nil, nil, errors.New("the vault did not name the key that it made")
	}
	return c, made.Key.KID, nil
}

func (a azureVault) Create(ctx context.Context, useRSA bool) (string, error) {
	p := azkeys.CreateKeyParameters{KeyOps: []*azkeys.KeyOperation{new(azkeys.KeyOperationSign)}}
	kind := azkeys.KeyTypeEC
	if useRSA {
		kind = azkeys.KeyTypeRSA
		p.KeySize = new(int32(keys.RSABits))
	} else {
		p.Curve = new(azkeys.CurveNameP256)
	}
	_, id, err := a.createKey(ctx, kind, p)
	if err != nil {
		return "", err
	}
	return id.Name() + "/" + id.Version(), nil
}

func (a azureVault) Open(ctx context.Context, name string) (*keys.Key, error) {
	c, err := a.client()
	if err != nil {
		return nil, err
	}
	name, version, _ := strings.Cut(name, "/")
	described, err := c.GetKey(ctx, name, version, nil)
	if err != nil {
		return nil, err
	}
	jwk := described.Key
	if jwk == nil || jwk.Kty == nil || len(jwk.X) > 32 || len(jwk.Y) > 32 {
		return nil, errors.New("the vault did not describe the key")
	}
	var public crypto.PublicKey = keys.RSAPublic(jwk.N, jwk.E)
	algorithm := azkeys.SignatureAlgorithmRS256
	if !keys.IsRSA(public) {
		algorithm = azkeys.SignatureAlgorithmES256
		point := slices.Concat([]byte{4}, make([]byte, 32-len(jwk.X)), jwk.X, make([]byte, 32-len(jwk.Y)), jwk.Y)
		public, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	}
	if err != nil {
		return nil, err
	}
	software := ""
	if *jwk.Kty != azkeys.KeyTypeECHSM && *jwk.Kty != azkeys.KeyTypeRSAHSM {
		software = "the key is not in Key Vault's HSM"
	}
	return keys.RemoteKey(public, software, func(ctx context.Context, digest []byte) ([]byte, error) {
		signed, err := c.Sign(ctx, name, version, azkeys.SignParameters{Algorithm: &algorithm, Value: digest}, nil)
		if err != nil || keys.IsRSA(public) {
			return signed.Result, err
		}
		return keys.PairToASN1(signed.Result)
	})
}

func oaep(value []byte) azkeys.KeyOperationParameters {
	return azkeys.KeyOperationParameters{Algorithm: new(azkeys.EncryptionAlgorithmRSAOAEP256), Value: value}
}

func (a azureVault) Wrap(ctx context.Context, secret []byte) (string, []byte, error) {
	c, id, err := a.createKey(ctx, azkeys.KeyTypeRSA, azkeys.CreateKeyParameters{KeySize: new(int32(3072)),
		KeyOps: []*azkeys.KeyOperation{new(azkeys.KeyOperationWrapKey), new(azkeys.KeyOperationUnwrapKey)}})
	if err != nil {
		return "", nil, err
	}
	sealed, err := c.WrapKey(ctx, id.Name(), id.Version(), oaep(secret), nil)
	return id.Name() + "/" + id.Version(), sealed.Result, err
}

func (a azureVault) Unwrap(ctx context.Context, name string, box []byte) ([]byte, error) {
	c, err := a.client()
	if err != nil {
		return nil, err
	}
	name, version, _ := strings.Cut(name, "/")
	opened, err := c.UnwrapKey(ctx, name, version, oaep(box), nil)
	return opened.Result, err
}
