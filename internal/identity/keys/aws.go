package keys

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
	made, err := c.CreateKey(ctx, &kms.CreateKeyInput{KeySpec: spec, KeyUsage: usage, Description: aws.String("made by behalf")})
	if err != nil {
		return nil, "", err
	}
	return c, aws.ToString(made.KeyMetadata.Arn), nil
}

func (a awsKMS) create(ctx context.Context, useRSA bool) (string, error) {
	spec := types.KeySpecEccNistP256
	if useRSA {
		spec = types.KeySpecRsa2048
	}
	_, arn, err := a.createKey(ctx, spec, types.KeyUsageTypeSignVerify)
	return arn, err
}

func (a awsKMS) open(ctx context.Context, arn string) (*Key, error) {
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
	if isRSA(public) {
		algorithm = types.SigningAlgorithmSpecRsassaPkcs1V15Sha256
	}
	sign := func(ctx context.Context, message []byte, form types.MessageType) ([]byte, error) {
		signed, err := c.Sign(ctx, &kms.SignInput{KeyId: &arn, Message: message, MessageType: form, SigningAlgorithm: algorithm})
		if err != nil {
			return nil, err
		}
		return signed.Signature, nil
	}
	key, err := remoteKey(public, software, func(ctx context.Context, digest []byte) ([]byte, error) {
		return sign(ctx, digest, types.MessageTypeDigest)
	})
	if err == nil {
		byDigest, _ := key.Signer.(remote)
		key.Signer = awsKey{byDigest, sign}
	}
	return key, err
}

// An awsKey sends a message whole if KMS takes one of that size. AWS signs either form
// alike, but the simulator moto would hash a digest again.
type awsKey struct {
	remote
	signAs func(context.Context, []byte, types.MessageType) ([]byte, error)
}

func (k awsKey) SignMessage(random io.Reader, message []byte, options crypto.SignerOpts) ([]byte, error) {
	signer := k.remote
	if len(message) > 0 && len(message) <= 4096 {
		signer.sign = func(ctx context.Context, _ []byte) ([]byte, error) {
			return k.signAs(ctx, message, types.MessageTypeRaw)
		}
	}
	return crypto.SignMessage(signer, random, message, options)
}

func (a awsKMS) wrap(ctx context.Context, secret []byte) (string, []byte, error) {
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

func (a awsKMS) unwrap(ctx context.Context, arn string, box []byte) ([]byte, error) {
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
