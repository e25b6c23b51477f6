//go:build linux || darwin

package faults

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"time"
)

// A tool answers each call in the manner that its path names. The kit's upstream records them.
type tool struct {
	open sync.Map // the paths that it is answering
}

func (t *tool) isAnswering(path string) bool {
	_, open := t.open.Load(path)
	return open
}

func (t *tool) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	t.open.Store(r.URL.Path, true)
	defer t.open.Delete(r.URL.Path)
	io.Copy(io.Discard, r.Body)
	send := func(s string) {
		io.WriteString(w, s)
		http.NewResponseController(w).Flush()
	}
	switch manner(strings.Split(r.URL.Path, "/")[1]) {
	case stream:
		send("open\n")
		<-r.Context().Done()
	case hungTool:
		<-r.Context().Done()
	case slowTool:
		for range 10 {
			time.Sleep(50 * time.Millisecond)
			send(".")
		}
	case deaf:
		// The pause spares the processor, and the buffers on the way are soon full all the same.
		for ; r.Context().Err() == nil; time.Sleep(20 * time.Millisecond) {
			send(strings.Repeat(".", 128<<10))
		}
	default:
		io.WriteString(w, "ok")
	}
}
