package testkit

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

// A CA is a private certificate authority.
type CA struct {
	PEM  string
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

func encode(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func template(name string) (*x509.Certificate, *ecdsa.PrivateKey) {
	return &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)},
		Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
}

// NewCA makes a CA.
func NewCA() *CA {
	cert, key := template("test CA " + rand.Text())
	cert.IsCA, cert.BasicConstraintsValid, cert.KeyUsage = true, true, x509.KeyUsageCertSign
	der := Must(x509.CreateCertificate(rand.Reader, cert, cert, key.Public(), key))
	return &CA{encode("CERTIFICATE", der), Must(x509.ParseCertificate(der)), key}
}

// Issue returns a certificate for names or addresses, and its key, in PEM.
func (ca *CA) Issue(names ...string) string {
	cert, key := template("leaf")
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			cert.IPAddresses = append(cert.IPAddresses, ip)
		} else {
			cert.DNSNames = append(cert.DNSNames, name)
		}
	}
	return encode("CERTIFICATE", Must(x509.CreateCertificate(rand.Reader, cert, ca.cert, key.Public(), ca.key))) +
		encode("PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(key)))
}

// Certificate is Issue for a Go server.
func (ca *CA) Certificate(names ...string) tls.Certificate {
	both := []byte(ca.Issue(names...))
	return Must(tls.X509KeyPair(both, both))
}

// NewOutboundProxy starts a company's proxy, and returns its URL with its password.
// It tunnels to the targets in routes, at the loopback addresses given, and nowhere else.
func NewOutboundProxy(t testing.TB, routes map[string]string) string {
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect || routes[r.Host] == "" || r.Header.Get("Proxy-Authorization") != "Basic YWNtZTpwYXNz" {
			http.Error(w, "not allowed", http.StatusForbidden)
			return
		}
		far := Must(net.Dial("tcp", routes[r.Host]))
		near, _, err := http.NewResponseController(w).Hijack()
		Check(err)
		defer near.Close()
		io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			io.Copy(far, near)
			far.Close()
		}()
		io.Copy(near, far)
	}))
	t.Cleanup(s.Close)
	return strings.Replace(s.URL, "//", "//acme:pass@", 1)
}
