// Package webhook tells a URL that a request waits for approval.
//
// The body is a message that Slack's incoming webhooks take, with the facts beside
// it for other receivers. It is signed as the Standard Webhooks specification says.
// A notice is a courtesy: one that is lost changes no decision.
package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/gateway"
)

const (
	maxQueue = 1024
	workers  = 4
	tries    = 4
	timeout  = 10 * time.Second
)

// A Sender delivers notifications in the background.
type Sender struct {
	vault   *vault.Vault
	network gateway.Network
	log     *slog.Logger
	queue   chan authority.Notification
}

// New returns a Sender, which delivers nothing until it is Run.
func New(v *vault.Vault, network gateway.Network, log *slog.Logger) *Sender {
	return &Sender{v, network, log, make(chan authority.Notification, maxQueue)}
}

// Send queues a notification. It never blocks.
func (s *Sender) Send(n authority.Notification) {
	if n.URL.Name == "" && n.Fault == nil {
		return
	}
	select {
	case s.queue <- n:
	default:
		s.log.Warn("the webhook is not keeping up, and a notice was dropped", "approval", n.Approval.ID)
	}
}

// Run delivers until ctx ends.
func (s *Sender) Run(ctx context.Context) {
	var wg sync.WaitGroup
	for range workers {
		wg.Go(func() {
			for {
				select {
				case <-ctx.Done():
					return
				case n := <-s.queue:
					if err := s.deliver(ctx, n); err != nil && ctx.Err() == nil {
						s.log.Warn("could not tell the webhook", "approval", n.Approval.ID, "error", err)
					}
				}
			}
		})
	}
	wg.Wait()
}

// deliver's errors never hold the URL, which is a secret.
func (s *Sender) deliver(ctx context.Context, n authority.Notification) error {
	if n.Fault != nil {
		return fmt.Errorf("%s: %s", n.Fault.Detail, n.Fault.Hint)
	}
	address, err1 := s.vault.Unseal(n.URL)
	key, err2 := s.vault.Unseal(n.Key)
	id, body, err3 := message(n)
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	target, err := url.Parse(address)
	if err != nil || target.Scheme != "https" && (target.Scheme != "http" || !policy.IsLoopback(target.Hostname())) {
		return fmt.Errorf("the secret %s is not an https URL", n.URL.Name)
	}
	transport := s.network.Transport(target)
	defer transport.CloseIdleConnections()
	for try, wait := 1, 250*time.Millisecond; ; try, wait = try+1, 4*wait {
		status := post(ctx, transport, address, id, key, body)
		switch {
		case status/100 == 2:
			return nil
		case status == 0 && try == tries:
			return errors.New("it could not be reached")
		case try == tries, status != 0 && status != http.StatusTooManyRequests && status < http.StatusInternalServerError:
			return fmt.Errorf("it answered with status %d", status)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(wait):
		}
	}
}

// post returns the reply's status, or 0 if there was none.
func post(ctx context.Context, transport http.RoundTripper, address, id, key string, body []byte) int {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return 0
	}
	now := strconv.FormatInt(time.Now().Unix(), 10)
	req.Header = http.Header{"Content-Type": {"application/json"}, "Webhook-Id": {id}, "Webhook-Timestamp": {now}, "Webhook-Signature": {sign(key, id, now, body)}}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return 0
	}
	resp.Body.Close()
	return resp.StatusCode
}

func sign(key, id, timestamp string, body []byte) string {
	secret := []byte(key)
	if encoded, ok := strings.CutPrefix(key, "whsec_"); ok {
		if decoded, err := base64.StdEncoding.DecodeString(encoded); err == nil {
			secret = decoded
		}
	}
	mac := hmac.New(sha256.New, secret)
	fmt.Fprintf(mac, "%s.%s.%s", id, timestamp, body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// message leaves out the query and the body, which are not for a chat room.
func message(n authority.Notification) (id string, body []byte, err error) {
	a, event, headline := n.Approval, "approval.requested", "A request waits for approval"
	if n.Escalated {
		event, headline = "approval.escalated", "A request is still waiting for approval"
	}
	last := a.Chain[len(a.Chain)-1]
	lines := []string{
		fmt.Sprintf("%s: %s:%s %s", last.Chain(), a.Request.Tool, a.Request.Action, text.Clip(a.Request.Resource, 300)),
	}
	if purpose := a.Chain[0].Purpose; purpose != "" {
		lines = append(lines, "Purpose: "+purpose)
	}
	for _, need := range a.Needs {
		lines = append(lines, fmt.Sprintf("Needs %d of %s: %s", need.Quorum, strings.Join(need.Roles, " or "), need.HumansDecide))
	}
	// Slack reads markup, links and mentions in "text", so that holds none of an
	// agent's words. They go in blocks of plain text, which it shows as they are.
	summary := fmt.Sprintf("%s. See it with: behalf approve %s", headline, a.ID)
	var blocks []any
	for _, line := range append([]string{summary}, lines[:min(len(lines), 40)]...) {
		line = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;").Replace(text.Clip(text.Escape(line), 560))
		blocks = append(blocks, map[string]any{"type": "section", "text": map[string]any{"type": "plain_text", "text": line, "emoji": false}})
	}
	body, err = codec.Marshal(map[string]any{"text": summary, "blocks": blocks, "behalf": map[string]any{"event": event, "approval": a}})
	return strings.ReplaceAll(event, ".", "_") + "_" + a.ID, body, err
}
