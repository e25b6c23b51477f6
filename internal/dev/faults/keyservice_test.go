//go:build linux || darwin

package faults

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
)

// A keyService is as much of Vault's transit engine as a server uses.
type keyService struct {
	url string
	mux *http.ServeMux
}

func newKeyService(t *testing.T) *keyService {
	mux := http.NewServeMux()
	s := httptest.NewServer(mux)
	t.Cleanup(s.Close)
	return &keyService{s.URL, mux}
}

// A mount has the keys of one set-up, and dies by itself.
type mount struct {
	holder  string
	keys    sync.Map
	dead    atomic.Bool
	ignored atomic.Int64 // calls that came while it was dead
}

func (s *keyService) mount(name string) *mount {
	m := &mount{holder: "transit:" + name}
	s.mux.Handle("/v1/"+name+"/{operation}/{key}", m)
	return m
}

func (m *mount) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var in struct {
		Input                 []byte
		Plaintext, Ciphertext string
	}
	json.NewDecoder(r.Body).Decode(&in)
	if m.dead.Load() {
		m.ignored.Add(1)
	}
	for ; m.dead.Load(); time.Sleep(10 * time.Millisecond) {
		if r.Context().Err() != nil {
			return
		}
	}
	stored, _ := m.keys.LoadOrStore(r.PathValue("key"), Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))
	key := stored.(*ecdsa.PrivateKey)
	type object = map[string]any
	var out object
	switch r.PathValue("operation") {
	case "keys":
		public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: Must(x509.MarshalPKIXPublicKey(key.Public()))})
		out = object{"keys": object{"1": object{"public_key": string(public)}}}
	case "sign":
		out = object{"signature": "vault:v1:" + base64.StdEncoding.EncodeToString(Must(ecdsa.SignASN1(rand.Reader, key, in.Input)))}
	case "encrypt": // secrecy is not what is tested here
		out = object{"ciphertext": in.Plaintext}
	case "decrypt":
		out = object{"plaintext": in.Ciphertext}
	}
	json.NewEncoder(w).Encode(object{"data": out})
}
