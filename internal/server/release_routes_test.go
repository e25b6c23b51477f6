//go:build unix

package server_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func TestRelease1RoutesRemain(t *testing.T) {
	t.Parallel()
	k := New(t)
	for line := range bytes.Lines(Must(os.ReadFile(filepath.Join(release1, "routes.txt")))) {
		words := strings.Fields(string(line))
		if place, method, path := words[0], words[1], words[2]; !hasRoute(k, place, method, path) {
			t.Errorf("the first release had this route, and it is gone: %s", line)
		}
	}
}

// The test above would pass whatever was removed, if hasRoute took any answer for a route's.
func TestARouteThatIsGoneIsNoticed(t *testing.T) {
	t.Parallel()
	k := New(t)
	for _, line := range []string{
		"api GET /v1/gone", "api GET /v1/grants", "site GET /gone", "site POST /gone",
		"console GET /console/gone", "console GET /console/gone/{id}",
		"console POST /console/gone", "console POST /console/keys",
		"control POST /v1/run/gone", "control GET /v1/run/end",
		"self GET /gone", "self POST /credential", "sidecar GET /gone",
	} {
		if words := strings.Fields(line); hasRoute(k, words[0], words[1], words[2]) {
			t.Errorf("%s passes for a route", line)
		}
	}
}

// hasRoute reports whether a place serves a route. Only the API lists its routes, so each other place is sent a
// request, and its answer is compared with what that place says of a path that it does not know.
func hasRoute(k *Kit, place, method, pattern string) bool {
	wildcard := regexp.MustCompile(`\{\w+\}`)
	path := wildcard.ReplaceAllString(strings.Replace(pattern, "{file}", "console.js", 1), "0")
	switch place {
	case "api":
		return slices.ContainsFunc(k.Server.Patterns(), func(served string) bool {
			return wildcard.ReplaceAllString(served, "{}") == wildcard.ReplaceAllString(method+" "+pattern, "{}")
		})
	case "site":
		_, body := stranger(k).send(NewRequest(method, k.URL()+path, nil))
		return !strings.Contains(body, "this server has no such route")
	case "console":
		v := signedIn(k, "alice") // anew each time, since one route signs out
		resp, body := v.send(NewRequest(method, v.origin+path, nil, "Origin: "+v.origin))
		return resp.StatusCode != http.StatusMethodNotAllowed && !strings.Contains(body, "there is no such page")
	case "control":
		return hasControlRoute(k, method, path)
	case "self":
		agent := k.Run("bot", "shop:read")
		reply := agent.Do(NewRequest(method, "https://"+api.SelfHost+path, nil))
		Check(reply.Err)
		return !strings.Contains(reply.Text, "has only GET")
	case "sidecar":
		agent := k.Run("bot", "shop:read")
		return agent.Direct(NewRequest(method, "http://"+agent.Proxy.Host+path, nil)).OK()
	}
	panic("no route is served at " + place)
}

// hasControlRoute calls the server over a channel, as a sidecar does.
func hasControlRoute(k *Kit, method, path string) bool {
	standing(k, "bot") // only an enrolled agent gets a channel
	sidecar := connectByHand(k, k.Identity("bot"), Must(ecdh.X25519().GenerateKey(rand.Reader)))
	resp := Must(sidecar.transport.RoundTrip(NewRequest(method, "http://server"+path, strings.NewReader("{}"))))
	defer resp.Body.Close()
	body := string(Must(io.ReadAll(resp.Body)))
	return resp.StatusCode != http.StatusMethodNotAllowed && !strings.Contains(body, "404 page not found")
}
