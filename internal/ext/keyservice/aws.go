package keyservice

import (
	"context"
	"crypto"
	"crypto/x509"
	"io"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/aws/aws-sdk-go-v2/service/kms/types"

	"github.com/behalf-iam/behalf/internal/identity/keys"
)

// awsKMS logs in as the SDK does by default.
type awsKMS struct{ region string }

func (a awsKMS) client(ctx context.Context) (*kms.Client, error) {
	c, err := config.LoadDefaultConfig(ctx, config.WithRegion(a.region))
	if err != nil {
		return nil, err
	}
	return kms.NewFromConfig(c), nil
}

func (a awsKMS) createKey(ctx context.Context, spec types.KeySpec, usage types.KeyUsageType) (*kms.Client, string, error) {
	c, err := a.client(ctx)
	if err != nil {
		return nil, "", err
	}
	made, err := c.CreateKey(ctx, &kms.CreateKeyInput{
		KeySpec: spec, KeyUsage: usage, Description: aws.String("made by behalf"),
	})
	if err != nil {
		return nil, "", err
	}
	return c, aws.ToString(made.KeyMetadata.Arn), nil
}

func (a awsKMS) Create(ctx context.Context, useRSA bool) (string, error) {
	spec := types.KeySpecEccNistP256
	if useRSA {
		spec = types.KeySpecRsa2048
	}
	_, arn, err := a.createKey(ctx, spec, types.KeyUsageTypeSignVerify)
	return arn, err
}

func (a awsKMS) Open(ctx context.Context, arn string) (*keys.Key, error) {
	c, err := a.client(ctx)
	if err != nil {
		return nil, err
	}
	described, err := c.GetPublicKey(ctx, &kms.GetPublicKeyInput{KeyId: &arn})
	if err != nil {
		return nil, err
	}
	public, err := x509.ParsePKIXPublicKey(described.PublicKey)
	if err != nil {
		return nil, err
	}
	software := ""
	if endpoint := c.Options().BaseEndpoint; endpoint != nil {
		if u, err := url.Parse(*endpoint); err != nil || !strings.HasSuffix(u.Hostname(), ".amazonaws.com") {
			software = "the key is at an endpoint that is not AWS's"
		}
	}
	algorithm := types.SigningAlgorithmSpecEcdsaSha256
	if keys.IsRSA(public) {
		algorithm = types.SigningAlgorithmSpecRsassaPkcs1V15Sha256
	}
	sign := func(ctx context.Context, message []byte, form types.MessageType) ([]byte, error) {
		signed, err := c.Sign(ctx, &kms.SignInput{
			KeyId: &arn, Message: message, MessageType: form, SigningAlgorithm: algorithm,
		})
		if err != nil {
			return nil, err
		}
		return signed.Signature, nil
	}
	key, err := keys.RemoteKey(public, software, func(ctx context.Context, digest []byte) ([]byte, error) {
		return sign(ctx, digest, types.MessageTypeDigest)
	})
	if err != nil {
		return nil, err
	}
	key.Signer = awsKey{key.Signer, sign}
	return key, nil
}

// maxRawMessage is the size of the largest message that KMS takes whole.
const maxRawMessage = 4096

// An awsKey sends a message whole if KMS takes a message of that size. AWS signs either form
// alike, but the simulator moto would hash a digest again.
type awsKey struct {
	crypto.Signer // signs digests
	signAs        func(context.Context, []byte, types.MessageType) ([]byte, error)
}

func (k awsKey) SignMessage(random io.Reader, message []byte, options crypto.SignerOpts) ([]byte, error) {
	if len(message) == 0 || len(message) > maxRawMessage {
		return crypto.SignMessage(k.Signer, random, message, options)
	}
	whole, err := keys.RemoteKey(k.Public(), "", func(ctx context.Context, _ []byte) ([]byte, error) {
		return k.signAs(ctx, message, types.MessageTypeRaw)
	})
	if err != nil {
		return nil, err
	}
	return whole.SignMessage(random, message, options)
}

func (a awsKMS) Wrap(ctx context.Context, secret []byte) (string, []byte, error) {
	c, arn, err := a.createKey(ctx, types.KeySpecSymmetricDefault, types.KeyUsageTypeEncryptDecrypt)
	if err != nil {
		return "", nil, err
	}
	sealed, err := c.Encrypt(ctx, &kms.EncryptInput{KeyId: &arn, Plaintext: secret})
	if err != nil {
		return "", nil, err
	}
	return arn, sealed.CiphertextBlob, nil
}

func (a awsKMS) Unwrap(ctx context.Context, arn string, box []byte) ([]byte, error) {
	c, err := a.client(ctx)
	if err != nil {
		return nil, err
	}
	opened, err := c.Decrypt(ctx, &kms.DecryptInput{KeyId: &arn, CiphertextBlob: box})
	if err != nil {
		return nil, err
	}
	return opened.Plaintext, nil
}
