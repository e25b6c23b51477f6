// Package secretstore reads secrets from Vault or OpenBao, and from the clouds' secret managers.
//
// The server logs in to each as its SDK does by default.
package secretstore

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/Azure/azure-sdk-for-go/sdk/security/keyvault/azsecrets"
	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager"
	vault "github.com/hashicorp/vault/api"
	"google.golang.org/api/option"
	"google.golang.org/api/secretmanager/v1"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const timeout = 20 * time.Second

// Forms says how a secret's place is written.
const Forms = "vault:MOUNT/PATH#FIELD, awssm:REGION/NAME, gcpsm:projects/PROJECT/secrets/NAME or azurekv://VAULT.vault.azure.net/NAME; " +
	"Vault needs its #FIELD, and elsewhere one picks from a secret that is JSON"

// Stores are the ways to every kind of store. The zero value is ready to use.
type Stores struct {
	// Transport and AzureLogin replace the way to Google and Azure, and the login there.
	Transport  http.RoundTripper
	AzureLogin azcore.TokenCredential

	// Clients are kept, because each holds a login.
	mu      sync.Mutex
	clients map[string]any
}

type place struct{ scheme, where, name, field string }

func parse(uri string) (place, error) {
	rest, field, _ := strings.Cut(uri, "#")
	scheme, rest, _ := strings.Cut(rest, ":")
	pattern := map[string]string{
		"vault":   `()([\w-][\w.@-]*(?:/[\w-][\w.@-]*)+)`,
		"awssm":   `([a-z0-9-]+)/([\w/+=.@:!-]+)`,
		"gcpsm":   `()(projects/[a-z0-9-]+/secrets/[\w-]+(?:/versions/[\w-]+)?)`,
		"azurekv": `//([a-zA-Z0-9-]+\.vault\.(?:azure\.net|azure\.cn|usgovcloudapi\.net))/(?:secrets/)?([a-zA-Z0-9-]+)`,
	}[scheme]
	m := regexp.MustCompile("^" + pattern + "$").FindStringSubmatch(rest)
	if len(m) != 3 || len(uri) > 1000 || !text.Plain(uri) || scheme == "vault" && field == "" {
		// It is not repeated, because someone may have given the secret itself.
		return place{}, errors.New("a secret's place is written " + Forms)
	}
	return place{scheme, m[1], m[2], field}, nil
}

// Check reports what is wrong with a secret's URI, without reaching its store.
func Check(uri string) error {
	_, err := parse(uri)
	return err
}

// Fetch returns the present value of a secret. Its errors never hold one.
func (s *Stores) Fetch(ctx context.Context, uri string) (string, error) {
	p, err := parse(uri)
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	readers := map[string]func(context.Context, place) (string, error){
		"vault": s.vault, "awssm": s.aws, "gcpsm": s.google, "azurekv": s.azure,
	}
	value, err := readers[p.scheme](ctx, p)
	if err != nil {
		return "", errors.New(text.Clip(strings.Join(strings.Fields(err.Error()), " "), 400))
	}
	if p.field != "" {
		var fields map[string]any
		_ = codec.UnmarshalLoose([]byte(value), &fields) // the decoder's words could quote it
		value, _ = fields[p.field].(string)
		if value == "" {
			return "", fmt.Errorf("it is not JSON with text under %q", p.field)
		}
	}
	value = strings.TrimSpace(value)
	if value == "" || len(value) > api.MaxSecret {
		return "", fmt.Errorf("it is empty, or over %d bytes", api.MaxSecret)
	}
	return value, nil
}

func client[T any](s *Stores, p place, open func() (T, error)) (c T, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c, ok := s.clients[p.scheme+p.where].(T)
	if ok {
		return c, nil
	}
	if c, err = open(); err == nil {
		if s.clients == nil {
			s.clients = map[string]any{}
		}
		s.clients[p.scheme+p.where] = c
	}
	return c, err
}

// vault reads from either version of the KV engine, as the vault command does.
func (s *Stores) vault(ctx context.Context, p place) (string, error) {
	c, err := client(s, p, func() (*vault.Client, error) { return vault.NewClient(nil) })
	if err != nil {
		return "", err
	}
	mount, err := c.Logical().ReadWithContext(ctx, "sys/internal/ui/mounts/"+p.name)
	if unreached, ok := errors.AsType[*url.Error](err); ok {
		return "", fmt.Errorf("no Vault could be reached at %s: %w", c.Address(), unreached.Err)
	} else if err != nil || mount == nil {
		return "", errors.Join(errors.New("no engine that the server may use is mounted there"), err)
	}
	at, _ := mount.Data["path"].(string)
	get := c.KVv1(strings.TrimSuffix(at, "/")).Get
	if options, _ := mount.Data["options"].(map[string]any); options["version"] == "2" {
		get = c.KVv2(strings.TrimSuffix(at, "/")).Get
	}
	secret, err := get(ctx, strings.TrimPrefix(p.name, at))
	if err != nil {
		return "", err
	}
	fields, err := codec.Marshal(secret.Data)
	return string(fields), err
}

func (s *Stores) aws(ctx context.Context, p place) (string, error) {
	c, err := client(s, p, func() (*secretsmanager.Client, error) {
		settings, err := config.LoadDefaultConfig(ctx, config.WithRegion(p.where))
		return secretsmanager.NewFromConfig(settings), err
	})
	if err != nil {
		return "", err
	}
	reply, err := c.GetSecretValue(ctx, &secretsmanager.GetSecretValueInput{SecretId: &p.name})
	if err != nil {
		return "", err
	}
	return aws.ToString(reply.SecretString) + string(reply.SecretBinary), nil
}

func (s *Stores) google(ctx context.Context, p place) (string, error) {
	c, err := client(s, p, func() (*secretmanager.Service, error) {
		options := []option.ClientOption{option.WithTelemetryDisabled()}
		if s.Transport != nil {
			options = append(options, option.WithHTTPClient(&http.Client{Transport: s.Transport}))
		}
		// The client keeps the context, for renewing its login.
		return secretmanager.NewService(context.WithoutCancel(ctx), options...)
	})
	if err != nil {
		return "", err
	}
	if !strings.Contains(p.name, "/versions/") {
		p.name += "/versions/latest"
	}
	reply, err := c.Projects.Secrets.Versions.Access(p.name).Context(ctx).Do()
	if err != nil || reply.Payload == nil {
		return "", err
	}
	value, err := base64.StdEncoding.DecodeString(reply.Payload.Data)
	sent := reply.Payload.DataCrc32c
	got := int64(crc32.Checksum(value, crc32.MakeTable(crc32.Castagnoli)))
	if err != nil || sent != 0 && sent != got {
		return "", errors.New("it was damaged on the way")
	}
	return string(value), nil
}

func (s *Stores) azure(ctx context.Context, p place) (string, error) {
	c, err := client(s, p, func() (_ *azsecrets.Client, err error) {
		options, login := new(azsecrets.ClientOptions), s.AzureLogin
		if s.Transport != nil {
			options.Transport = &http.Client{Transport: s.Transport}
		} else if login, err = azidentity.NewDefaultAzureCredential(nil); err != nil {
			return nil, err
		}
		return azsecrets.NewClient("https://"+p.where, login, options)
	})
	if err != nil {
		return "", err
	}
	reply, err := c.GetSecret(ctx, p.name, "", nil)
	if err != nil || reply.Value == nil {
		return "", err
	}
	return *reply.Value, nil
}
