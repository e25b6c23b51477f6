package keyservice

import (
	"context"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net/http"
	"time"

	kms "cloud.google.com/go/kms/apiv1"
	"cloud.google.com/go/kms/apiv1/kmspb"
	"google.golang.org/api/option"

	"github.com/behalf-iam/behalf/internal/identity/keys"
)

// googleKMS logs in with the application default credentials, and asks for keys in an HSM.
type googleKMS struct {
	ring      string
	transport http.RoundTripper
}

// client returns a client that speaks REST, which leaves no connection to close.
func (g googleKMS) client(ctx context.Context) (*kms.KeyManagementClient, error) {
	options := []option.ClientOption{option.WithTelemetryDisabled()}
	if g.transport != nil {
		options = append(options, option.WithHTTPClient(&http.Client{Transport: g.transport}))
	}
	// The client keeps the context, for renewing its login.
	return kms.NewKeyManagementRESTClient(context.WithoutCancel(ctx), options...)
}

func (g googleKMS) key(name string) string     { return g.ring + "/cryptoKeys/" + name }
func (g googleKMS) version(name string) string { return g.key(name) + "/cryptoKeyVersions/1" }

func (g googleKMS) createKey(ctx context.Context, purpose kmspb.CryptoKey_CryptoKeyPurpose,
	algorithm kmspb.CryptoKeyVersion_CryptoKeyVersionAlgorithm) (*kms.KeyManagementClient, string, error) {
	c, err := g.client(ctx)
	if err != nil {
		return nil, "", err
	}
	name := keys.NewName()
	template := &kmspb.CryptoKeyVersionTemplate{Algorithm: algorithm, ProtectionLevel: kmspb.ProtectionLevel_HSM}
	_, err = c.CreateCryptoKey(ctx, &kmspb.CreateCryptoKeyRequest{
		Parent:      g.ring,
		CryptoKeyId: name,
		CryptoKey:   &kmspb.CryptoKey{Purpose: purpose, VersionTemplate: template},
	})
	for ; err == nil; time.Sleep(100 * time.Millisecond) {
		var version *kmspb.CryptoKeyVersion
		version, err = c.GetCryptoKeyVersion(ctx, &kmspb.GetCryptoKeyVersionRequest{Name: g.version(name)})
		if version.GetState() != kmspb.CryptoKeyVersion_PENDING_GENERATION {
			break
		}
	}
	return c, name, err
}

func (g googleKMS) Create(ctx context.Context, useRSA bool) (string, error) {
	algorithm := kmspb.CryptoKeyVersion_EC_SIGN_P256_SHA256
	if useRSA {
		algorithm = kmspb.CryptoKeyVersion_RSA_SIGN_PKCS1_2048_SHA256
	}
	_, name, err := g.createKey(ctx, kmspb.CryptoKey_ASYMMETRIC_SIGN, algorithm)
	return name, err
}

func parsePublicPEM(s string) (crypto.PublicKey, error) {
	block, _ := pem.Decode([]byte(s))
	if block == nil {
		return nil, errors.New("the public key is not in PEM")
	}
	return x509.ParsePKIXPublicKey(block.Bytes)
}

func (g googleKMS) Open(ctx context.Context, name string) (*keys.Key, error) {
	c, err := g.client(ctx)
	if err != nil {
		return nil, err
	}
	described, err := c.GetPublicKey(ctx, &kmspb.GetPublicKeyRequest{Name: g.version(name)})
	if err != nil {
		return nil, err
	}
	public, err := parsePublicPEM(described.GetPem())
	if err != nil {
		return nil, err
	}
	software := ""
	if described.GetProtectionLevel() != kmspb.ProtectionLevel_HSM {
		software = "the key's protection level in Cloud KMS is not HSM"
	}
	return keys.RemoteKey(public, software, func(ctx context.Context, digest []byte) ([]byte, error) {
		signed, err := c.AsymmetricSign(ctx, &kmspb.AsymmetricSignRequest{
			Name:   g.version(name),
			Digest: &kmspb.Digest{Digest: &kmspb.Digest_Sha256{Sha256: digest}},
		})
		return signed.GetSignature(), err
	})
}

func (g googleKMS) Wrap(ctx context.Context, secret []byte) (string, []byte, error) {
	c, name, err := g.createKey(ctx, kmspb.CryptoKey_ENCRYPT_DECRYPT, kmspb.CryptoKeyVersion_GOOGLE_SYMMETRIC_ENCRYPTION)
	if err != nil {
		return "", nil, err
	}
	sealed, err := c.Encrypt(ctx, &kmspb.EncryptRequest{Name: g.key(name), Plaintext: secret})
	return name, sealed.GetCiphertext(), err
}

func (g googleKMS) Unwrap(ctx context.Context, name string, box []byte) ([]byte, error) {
	c, err := g.client(ctx)
	if err != nil {
		return nil, err
	}
	opened, err := c.Decrypt(ctx, &kmspb.DecryptRequest{Name: g.key(name), Ciphertext: box})
	return opened.GetPlaintext(), err
}
