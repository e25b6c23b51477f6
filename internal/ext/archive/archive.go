// Package archive keeps files that are written once, in a folder or an S3 bucket.
package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/behalf-iam/behalf/internal/base/durable"
)

const (
	scheme = "s3://"
	// version follows a key. Object Lock protects a version, and not the name above it.
	version = "?versionId="
	maxFile = 256 << 20
	timeout = 5 * time.Minute
)

// A Destination is a folder, or s3://BUCKET/PREFIX.
type Destination struct {
	Place string
	// LockUntil, unless it is zero, is how long S3 must let nobody remove a file.
	LockUntil time.Time
}

// IsBucket reports whether the destination is in S3.
func (d Destination) IsBucket() bool { return strings.HasPrefix(d.Place, scheme) }

// Put stores a file, and returns what [Get] takes.
func (d Destination) Put(ctx context.Context, name string, content []byte) (location string, err error) {
	if !d.IsBucket() {
		if location, err = filepath.Abs(filepath.Join(d.Place, name)); err == nil {
			err = os.MkdirAll(d.Place, 0o700)
		}
		if err == nil {
			err = durable.Create(location, content)
		}
		if errors.Is(err, os.ErrExist) { // its name has its hash, and the caller reads it back
			err = nil
		}
		return location, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	c, bucket, prefix, err := open(ctx, d.Place)
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256(content)
	in := &s3.PutObjectInput{
		Bucket:            &bucket,
		Key:               aws.String(path.Join(prefix, name)),
		Body:              bytes.NewReader(content),
		ChecksumSHA256:    aws.String(base64.StdEncoding.EncodeToString(sum[:])),
		ChecksumAlgorithm: types.ChecksumAlgorithmSha256,
	}
	if !d.LockUntil.IsZero() {
		in.ObjectLockMode = types.ObjectLockModeCompliance
		in.ObjectLockRetainUntilDate = &d.LockUntil
	}
	out, err := c.PutObject(ctx, in)
	if err != nil {
		return "", fmt.Errorf("writing to the bucket %s: %w", bucket, err)
	}
	location = scheme + bucket + "/" + *in.Key
	if aws.ToString(out.VersionId) != "" {
		location += version + *out.VersionId
	}
	return location, nil
}

// Get is the package's [Get]: a location says where its file is, whatever the destination.
func (Destination) Get(ctx context.Context, location string) ([]byte, error) {
	return Get(ctx, location)
}

// Get returns the file that Put stored.
func Get(ctx context.Context, location string) ([]byte, error) {
	if !strings.HasPrefix(location, scheme) {
		f, err := os.Open(location)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		return io.ReadAll(io.LimitReader(f, maxFile))
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	place, id, versioned := strings.Cut(location, version)
	c, bucket, key, err := open(ctx, place)
	if err != nil {
		return nil, err
	}
	in := &s3.GetObjectInput{Bucket: &bucket, Key: &key}
	if versioned {
		in.VersionId = &id
	}
	out, err := c.GetObject(ctx, in)
	if err != nil {
		return nil, err
	}
	defer out.Body.Close()
	return io.ReadAll(io.LimitReader(out.Body, maxFile))
}

func open(ctx context.Context, place string) (c *s3.Client, bucket, key string, err error) {
	bucket, key, _ = strings.Cut(strings.TrimPrefix(place, scheme), "/")
	if bucket == "" || strings.Contains(place, "?") {
		return nil, "", "", errors.New("write a bucket as s3://BUCKET/PREFIX")
	}
	settings, err := config.LoadDefaultConfig(ctx)
	if err != nil {
		return nil, "", "", err
	}
	return s3.NewFromConfig(settings, func(o *s3.Options) {
		o.UsePathStyle = o.BaseEndpoint != nil
		o.DisableLogOutputChecksumValidationSkipped = true
	}), bucket, key, nil
}
