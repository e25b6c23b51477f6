package keyservice_test

import (
	"context"
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/kms/apiv1/kmspb"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

// A service is a fake of a key service. It fails the test at any route, field or value
// that the service's documentation does not have for a key of that kind.
type service struct {
	*http.ServeMux
	t    *testing.T
	keys map[string]*serviceKey
}

type serviceKey struct {
	signing  crypto.Signer
	sealing  cipher.AEAD
	wrapping *rsa.PrivateKey
	kind     string
	ready    bool
}

type object = map[string]any

func newService(t *testing.T) *service {
	return &service{http.NewServeMux(), t, map[string]*serviceKey{}}
}

func require(ok bool) {
	if !ok {
		panic("the request breaks the service's rules")
	}
}

func (s *service) route(pattern string, handle func(r *http.Request, name, verb string, key *serviceKey) any) {
	s.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if p := recover(); p != nil {
				s.t.Errorf("%s %s: %v", r.Method, r.URL, p)
				w.WriteHeader(http.StatusBadRequest)
			}
		}()
		name, verb, _ := strings.Cut(r.PathValue("name"), ":")
		w.Header().Set("Content-Type", "application/json")
		switch reply := handle(r, name, verb, s.keys[name]).(type) {
		case nil:
			w.WriteHeader(http.StatusNoContent)
		case proto.Message:
			w.Write(must.Get(protojson.Marshal(reply)))
		default:
			json.NewEncoder(w).Encode(reply)
		}
	})
}

func (s *service) create(name, kind string, signs bool) *serviceKey {
	require(name != "" && s.keys[name] == nil)
	key := &serviceKey{kind: kind}
	switch {
	case !signs:
		key.sealing = must.Get(cipher.NewGCMWithRandomNonce(must.Get(aes.NewCipher([]byte(rand.Text()[:16])))))
	case strings.Contains(strings.ToUpper(kind), "RSA"):
		key.signing = must.Get(rsa.GenerateKey(rand.Reader, 2048))
	default:
		key.signing = must.Get(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	}
	s.keys[name] = key
	return key
}

func (k *serviceKey) sign(digest []byte) []byte {
	require(len(digest) == 32)
	return must.Get(k.signing.Sign(rand.Reader, digest, crypto.SHA256))
}

func (k *serviceKey) pem() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must.Get(x509.MarshalPKIXPublicKey(k.signing.Public()))}))
}

func body[T any](r *http.Request) *T {
	v := new(T)
	if message, ok := any(v).(proto.Message); ok {
		must.Do(protojson.Unmarshal(must.Get(io.ReadAll(r.Body)), message))
		return v
	}
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	must.Do(decoder.Decode(v))
	return v
}

// RoundTrip answers in this process, whatever the host.
func (s *service) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	if strings.HasSuffix(r.URL.Host, ".vault.azure.net") && r.Header.Get("Authorization") != "Bearer for https://vault.azure.net/.default" {
		w.Header().Set("WWW-Authenticate", `Bearer authorization="https://login.test/tenant", resource="https://vault.azure.net"`)
		w.WriteHeader(http.StatusUnauthorized)
	} else {
		s.ServeHTTP(w, r.Clone(r.Context()))
	}
	reply := w.Result()
	reply.Request = r
	return reply, nil
}

func (s *service) GetToken(_ context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
	return azcore.AccessToken{Token: "for " + strings.Join(o.Scopes, " "), ExpiresOn: time.Now().Add(time.Hour)}, nil
}

const googleRing = "projects/p/locations/europe-west1/keyRings/r"

func fakeGoogle(t *testing.T) *service {
	s, base := newService(t), "cloudkms.googleapis.com/v1/"+googleRing+"/cryptoKeys"
	s.route("POST "+base, func(r *http.Request, _, _ string, _ *serviceKey) any {
		key := body[kmspb.CryptoKey](r)
		kind := fmt.Sprint(key.GetPurpose(), " ", key.GetVersionTemplate().GetAlgorithm())
		signs := kind == "ASYMMETRIC_SIGN EC_SIGN_P256_SHA256" || kind == "ASYMMETRIC_SIGN RSA_SIGN_PKCS1_2048_SHA256"
		require((signs || kind == "ENCRYPT_DECRYPT GOOGLE_SYMMETRIC_ENCRYPTION") && key.GetVersionTemplate().GetProtectionLevel() == kmspb.ProtectionLevel_HSM)
		s.create(r.URL.Query().Get("cryptoKeyId"), kind, signs)
		return key
	})
	s.route("GET "+base+"/{name}/cryptoKeyVersions/1", func(_ *http.Request, _, _ string, key *serviceKey) any {
		state := kmspb.CryptoKeyVersion_ENABLED
		if !key.ready {
			state, key.ready = kmspb.CryptoKeyVersion_PENDING_GENERATION, true
		}
		return &kmspb.CryptoKeyVersion{State: state}
	})
	s.route("GET "+base+"/{name}/cryptoKeyVersions/1/publicKey", func(_ *http.Request, _, _ string, key *serviceKey) any {
		require(key.ready)
		return &kmspb.PublicKey{Pem: key.pem(), ProtectionLevel: kmspb.ProtectionLevel_HSM}
	})
	s.route("POST "+base+"/{name}/cryptoKeyVersions/1:asymmetricSign", func(r *http.Request, _, _ string, key *serviceKey) any {
		return &kmspb.AsymmetricSignResponse{Signature: key.sign(body[kmspb.AsymmetricSignRequest](r).GetDigest().GetSha256())}
	})
	s.route("POST "+base+"/{name}", func(r *http.Request, _, verb string, key *serviceKey) any {
		if verb == "encrypt" {
			return &kmspb.EncryptResponse{Ciphertext: key.sealing.Seal(nil, nil, body[kmspb.EncryptRequest](r).GetPlaintext(), nil)}
		}
		require(verb == "decrypt")
		return &kmspb.DecryptResponse{Plaintext: must.Get(key.sealing.Open(nil, nil, body[kmspb.DecryptRequest](r).GetCiphertext(), nil))}
	})
	return s
}

func fakeAzure(t *testing.T) *service {
	s, base, encode := newService(t), "acme.vault.azure.net/keys/", base64.RawURLEncoding.EncodeToString
	s.route("POST "+base+"{name}/create", func(r *http.Request, name, _ string, _ *serviceKey) any {
		p := body[struct {
			Kty, Crv string
			Size     int      `json:"key_size"`
			Ops      []string `json:"key_ops"`
		}](r)
		kind := fmt.Sprintf("%s %s %d %v", strings.TrimSuffix(p.Kty, "-HSM"), p.Crv, p.Size, p.Ops)
		require(r.URL.Query().Has("api-version") && (kind == "EC P-256 0 [sign]" || kind == "RSA  2048 [sign]" || kind == "RSA  3072 [wrapKey unwrapKey]"))
		if key := s.create(name, p.Kty, p.Size != 3072); p.Size == 3072 {
			key.wrapping = must.Get(rsa.GenerateKey(rand.Reader, 2048)) // which is quicker
		}
		return object{"key": object{"kid": "https://" + base + name + "/v1"}}
	})
	s.route("GET "+base+"{name}/v1", func(_ *http.Request, _, _ string, key *serviceKey) any {
		if public, ok := key.signing.Public().(*rsa.PublicKey); ok {
			return object{"key": object{"kty": key.kind, "n": encode(public.N.Bytes()), "e": "AQAB"}}
		}
		point := must.Get(key.signing.Public().(*ecdsa.PublicKey).Bytes())
		return object{"key": object{"kty": key.kind, "crv": "P-256", "x": encode(point[1:33]), "y": encode(point[33:])}}
	})
	s.route("POST "+base+"{name}/v1/{operation}", func(r *http.Request, _, _ string, key *serviceKey) any {
		p := body[struct{ Alg, Value string }](r)
		value := must.Get(base64.RawURLEncoding.DecodeString(p.Value))
		switch strings.ToLower(r.PathValue("operation")) + " " + p.Alg {
		case "sign RS256":
			value = key.sign(value)
		case "sign ES256":
			x, y, err := ecdsa.Sign(rand.Reader, key.signing.(*ecdsa.PrivateKey), value)
			require(err == nil && len(value) == 32)
			value = append(x.FillBytes(make([]byte, 32)), y.FillBytes(make([]byte, 32))...)
		case "wrapkey RSA-OAEP-256":
			value = must.Get(rsa.EncryptOAEP(sha256.New(), rand.Reader, &key.wrapping.PublicKey, value, nil))
		case "unwrapkey RSA-OAEP-256":
			value = must.Get(rsa.DecryptOAEP(sha256.New(), nil, key.wrapping, value, nil))
		default:
			require(false)
		}
		return object{"value": encode(value)}
	})
	return s
}

func fakeTransit(t *testing.T) *service {
	s, encode := newService(t), func(b []byte) string { return "vault:v1:" + base64.StdEncoding.EncodeToString(b) }
	route := func(pattern string, handle func(*http.Request, string, *serviceKey) object) {
		s.route(pattern, func(r *http.Request, name, _ string, key *serviceKey) any {
			require(r.Header.Get("X-Vault-Token") == "token")
			if data := handle(r, name, key); data != nil {
				return object{"data": data}
			}
			return nil
		})
	}
	route("PUT /v1/team/transit/keys/{name}", func(r *http.Request, name string, _ *serviceKey) object {
		kind := body[struct{ Type string }](r).Type
		require(kind == "ecdsa-p256" || kind == "rsa-2048" || kind == "aes256-gcm96")
		s.create(name, kind, kind != "aes256-gcm96")
		return nil
	})
	route("GET /v1/team/transit/keys/{name}", func(_ *http.Request, _ string, key *serviceKey) object {
		return object{"type": key.kind, "keys": object{"1": object{"public_key": key.pem()}}}
	})
	route("PUT /v1/team/transit/sign/{name}", func(r *http.Request, _ string, key *serviceKey) object {
		p := body[struct {
			Input     []byte
			Prehashed bool
			Hash      string `json:"hash_algorithm"`
			Version   int    `json:"key_version"`
			Padding   string `json:"signature_algorithm"`
		}](r)
		require(p.Prehashed && p.Hash == "sha2-256" && p.Version == 1 && (p.Padding == "pkcs1v15") == (key.kind == "rsa-2048"))
		return object{"signature": encode(key.sign(p.Input))}
	})
	route("PUT /v1/team/transit/encrypt/{name}", func(r *http.Request, _ string, key *serviceKey) object {
		return object{"ciphertext": encode(key.sealing.Seal(nil, nil, body[struct{ Plaintext []byte }](r).Plaintext, nil))}
	})
	route("PUT /v1/team/transit/decrypt/{name}", func(r *http.Request, _ string, key *serviceKey) object {
		box, found := strings.CutPrefix(body[struct{ Ciphertext string }](r).Ciphertext, "vault:v1:")
		require(found)
		return object{"plaintext": must.Get(key.sealing.Open(nil, nil, must.Get(base64.StdEncoding.DecodeString(box)), nil))}
	})
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	t.Setenv("VAULT_ADDR", server.URL)
	t.Setenv("VAULT_TOKEN", "token")
	return s
}
