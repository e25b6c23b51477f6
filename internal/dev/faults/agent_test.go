//go:build linux || darwin

package faults

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
)

// A manner is how an agent makes a call. It is also the first segment of the path, by which the upstream knows how to answer.
type manner string

const (
	plain    manner = "plain"
	stream   manner = "stream"    // the reply never ends
	slowTool manner = "slow-tool" // the reply comes a byte at a time
	hungTool manner = "hung-tool" // no reply comes
	drip     manner = "drip"      // the request is sent a byte at a time
	halfHead manner = "half-head"
	halfBody manner = "half-body"
	deaf     manner = "deaf" // an endless reply is never read
)

// An order has an agent make a call, or give one up.
type order struct {
	Path    string
	Manner  manner
	Abandon bool
}

// An answer is how a call ended. One without a path says that the agent has started.
type answer struct {
	Path       string
	Status     int
	Code       problem.Code
	Detail     string
	RetryAfter string
	Error      string
}

func (a answer) ok() bool { return a.Status == http.StatusOK && a.Error == "" }

// agentMain is an agent's process. It calls only when told to, so that one clock orders calls and revocations.
func agentMain() {
	proxy, roots := Must(url.Parse(os.Getenv("HTTPS_PROXY"))), x509.NewCertPool()
	roots.AppendCertsFromPEM(Must(os.ReadFile(os.Getenv("SSL_CERT_FILE"))))
	transport := &http.Transport{Proxy: http.ProxyURL(proxy), TLSClientConfig: &tls.Config{RootCAs: roots}}
	var printing sync.Mutex
	tell := func(a answer) {
		printing.Lock()
		defer printing.Unlock()
		json.NewEncoder(os.Stdout).Encode(a)
	}
	tell(answer{})
	var open sync.Map
	for input := json.NewDecoder(os.Stdin); ; {
		var o order
		if input.Decode(&o) != nil {
			return
		}
		if o.Abandon {
			if abandon, ok := open.Load(o.Path); ok {
				abandon.(context.CancelFunc)()
			}
			continue
		}
		ctx, cancel := context.WithCancel(context.Background())
		open.Store(o.Path, cancel)
		go func() {
			defer open.Delete(o.Path)
			defer cancel()
			switch o.Manner {
			case drip, halfHead, halfBody, deaf:
				resp, err := misbehave(ctx, proxy, o)
				tell(read(o, resp, err))
			default:
				resp, err := transport.RoundTrip(NewRequest(http.MethodGet, "https://shop.test"+o.Path, nil).WithContext(ctx))
				tell(read(o, resp, err))
			}
		}()
	}
}

func read(o order, resp *http.Response, err error) answer {
	a := answer{Path: o.Path}
	if err == nil {
		defer resp.Body.Close()
		var body []byte
		var p problem.Problem
		body, err = io.ReadAll(resp.Body)
		json.Unmarshal(body, &p)
		a.Status, a.RetryAfter, a.Code, a.Detail = resp.StatusCode, resp.Header.Get("Retry-After"), p.Code, p.Detail
	}
	if err != nil {
		a.Error = err.Error()
	}
	return a
}

// misbehave makes the calls that net/http would not.
func misbehave(ctx context.Context, proxy *url.URL, o order) (*http.Response, error) {
	conn, err := net.Dial("tcp", proxy.Host)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	request := fmt.Sprintf("POST http://shop.test%s HTTP/1.1\r\nHost: shop.test\r\nProxy-Authorization: Basic %s\r\nContent-Type: text/plain\r\nContent-Length: 10\r\n\r\n0123456789",
		o.Path, base64.StdEncoding.EncodeToString([]byte(proxy.User.String())))
	switch o.Manner {
	case drip:
		for i := range len(request) {
			io.WriteString(conn, request[i:i+1])
			time.Sleep(2 * time.Millisecond)
		}
		return http.ReadResponse(bufio.NewReader(conn), nil)
	case halfHead:
		request = request[:40]
	case halfBody:
		request = request[:len(request)-5]
	default:
	}
	io.WriteString(conn, request)
	<-ctx.Done()
	return nil, ctx.Err()
}
