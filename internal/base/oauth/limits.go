package oauth

import (
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"time"
)

// maxWait bounds the silence that one reply can impose.
const maxWait = 10 * time.Minute

// limits remembers until when each bucket is empty. A call before then is not sent, so
// that we never spend the limit that a whole organisation shares on refusals.
type limits struct {
	mu    sync.Mutex
	until map[string]time.Time
}

func (l *limits) wait(bucket string) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	wait := time.Until(l.until[bucket])
	if wait <= 0 {
		delete(l.until, bucket)
	}
	return max(wait, 0)
}

func (l *limits) note(bucket string, reply *http.Response) {
	if reply.StatusCode != http.StatusTooManyRequests && reply.Header.Get("X-Rate-Limit-Remaining") != "0" {
		return
	}
	wait := time.Second
	if reset, err := strconv.ParseInt(reply.Header.Get("X-Rate-Limit-Reset"), 10, 64); err == nil {
		// The reset is by the server's clock.
		now, err := http.ParseTime(reply.Header.Get("Date"))
		if err != nil {
			now = time.Now()
		}
		wait = time.Unix(reset, 0).Sub(now)
	} else if seconds, err := strconv.ParseUint(reply.Header.Get("Retry-After"), 10, 16); err == nil {
		wait = time.Duration(seconds) * time.Second
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.until == nil {
		l.until = map[string]time.Time{}
	}
	l.until[bucket] = time.Now().Add(min(max(wait, 0), maxWait) + rand.N(time.Second/2))
}
