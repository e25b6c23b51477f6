package main

import (
	"bufio"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	token     = "bench_4f9aK2pQ7xWm1ZrT8vLc3NhY6bJd0EsU"
	replySize = 1 << 10
	bulkSize  = 1 << 30
)

// serve prints its address, and serves until it is killed.
func serve(h http.Handler) {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Println(l.Addr())
	check((&http.Server{Handler: h, ReadHeaderTimeout: time.Minute}).Serve(l))
}

// text is an endless reader of JSON-like bytes.
type text struct{}

func (text) Read(p []byte) (int, error) {
	for n := copy(p, `{"id": 1234, "title": "a small document", "body": "to be read"}, `); n < len(p); n *= 2 {
		copy(p[n:], p[:n])
	}
	return len(p), nil
}

func upstream() {
	reply := must(io.ReadAll(io.LimitReader(text{}, replySize)))
	serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch {
		case r.Header.Get("Authorization") != "Bearer "+token:
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.Path == "/docs/stream":
			check(http.NewResponseController(w).Flush())
			<-r.Context().Done()
		case r.URL.Path == "/docs/bulk":
			n := must(io.Copy(io.Discard, r.Body))
			must(io.CopyN(w, text{}, bulkSize-n))
		default:
			_, _ = w.Write(reply) // the client may have finished
		}
	}))
}

// plainProxy is the standard library's, with enough idle connections for the load.
func plainProxy(address string) {
	target := &url.URL{Scheme: "http", Host: address}
	serve(&httputil.ReverseProxy{Transport: &http.Transport{MaxIdleConnsPerHost: 256}, Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(target)
		r.Out.Header.Set("Authorization", "Bearer "+token)
	}})
}

// An order tells the client what load to make.
type order struct {
	Plain       string // the plain proxy's address; empty for the sidecar's
	Token       bool   // Plain is the tool itself, so the client brings the token
	TLS         bool
	Connections int
	For         time.Duration
	Bulk        string // GET or PUT: move bulkSize bytes instead
}

type result struct {
	Requests  int
	PerSecond float64
	P50, P99  time.Duration
}

// client carries out orders. It exits at the first reply that is not a whole 200.
func client() {
	for orders := json.NewDecoder(os.Stdin); orders.More(); {
		var o order
		check(orders.Decode(&o))
		run := o.load
		if o.Bulk != "" {
			run = o.bulk
		}
		check(json.NewEncoder(os.Stdout).Encode(run()))
	}
}

func (o *order) dial() net.Conn {
	if o.Plain != "" {
		return must(net.Dial("tcp", o.Plain))
	}
	proxy := must(url.Parse(os.Getenv("HTTPS_PROXY")))
	conn := must(net.Dial("tcp", proxy.Host))
	connect := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: "api.test:443"}, Host: "api.test:443", Header: http.Header{}}
	password, _ := proxy.User.Password()
	connect.SetBasicAuth(proxy.User.Username(), password)
	connect.Header = http.Header{"Proxy-Authorization": connect.Header["Authorization"]}
	check(connect.Write(conn))
	must(http.ReadResponse(bufio.NewReader(conn), connect)) //nolint:bodyclose // the body is the tunnel
	if !o.TLS {
		return conn
	}
	secure := tls.Client(conn, &tls.Config{ServerName: "api.test", MinVersion: tls.VersionTLS13})
	check(secure.Handshake())
	return secure
}

func readReply(r *bufio.Reader, size int64) {
	resp := must(http.ReadResponse(r, nil)) //nolint:bodyclose // it cannot see through must
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		check(fmt.Errorf("status %d: %s", resp.StatusCode, must(io.ReadAll(resp.Body))))
	}
	if n := must(io.Copy(io.Discard, resp.Body)); n != size {
		check(fmt.Errorf("a reply of %d bytes, not %d", n, size))
	}
}

// load keeps one request open on each connection. It does as little as it can, so
// that its own share of the processor does not flatter the slower proxy.
func (o *order) load() result {
	conns := make([]net.Conn, o.Connections)
	for i := range conns {
		conns[i] = o.dial()
		defer conns[i].Close()
	}
	tail := "\r\n"
	if o.Token {
		tail = "Authorization: Bearer " + token + "\r\n\r\n"
	}
	times := make([][]time.Duration, len(conns))
	start := time.Now()
	var wg sync.WaitGroup
	for i, conn := range conns {
		wg.Go(func() {
			replies := bufio.NewReader(conn)
			// At least one, since on a busy machine a short round can be over before it starts.
			for sent := time.Now(); times[i] == nil || sent.Sub(start) < o.For; sent = time.Now() {
				// No two paths are alike, so that no cache could answer for the rules.
				must(fmt.Fprintf(conn, "GET /docs/%d-%d HTTP/1.1\r\nHost: api.test\r\nUser-Agent: bench\r\nAccept: */*\r\n%s", i, sent.UnixNano(), tail))
				readReply(replies, replySize)
				times[i] = append(times[i], time.Since(sent))
			}
		})
	}
	wg.Wait()
	return summarise(times, time.Since(start))
}

// summarise takes the times of each connection's requests.
func summarise(times [][]time.Duration, elapsed time.Duration) result {
	all := slices.Concat(times...)
	slices.Sort(all)
	return result{len(all), float64(len(all)) / elapsed.Seconds(), percentile(all, 50), percentile(all, 99)}
}

func (o *order) bulk() result {
	conn, start, up := o.dial(), time.Now(), int64(0)
	defer conn.Close()
	if o.Bulk == http.MethodPut {
		up = bulkSize
	}
	must(fmt.Fprintf(conn, "%s /docs/bulk HTTP/1.1\r\nHost: api.test\r\nContent-Length: %d\r\n\r\n", o.Bulk, up))
	must(io.CopyN(conn, text{}, up))
	readReply(bufio.NewReader(conn), bulkSize-up)
	return result{PerSecond: bulkSize / time.Since(start).Seconds()}
}
