// Package browser drives headless Chromium, with a virtual authenticator, for a test.
package browser

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"

	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
)

// A Browser is one tab. The test fails if a page throws, or breaks its content security policy.
type Browser struct {
	t   testing.TB
	ctx context.Context
	axe string
}

// Start starts one that can reach nothing but loopback.
func Start(t testing.TB) *Browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(need.Program(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	axe, err := os.ReadFile(filepath.Join(need.Root(t), ".tools", "lib", "node_modules", "axe-core", "axe.min.js"))
	if err != nil {
		need.Missing(t, "axe-core (scripts/install-test-tools installs it)")
	}
	ctx, expire := context.WithTimeout(context.Background(), 8*time.Minute)
	ctx, kill := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	b := &Browser{t, ctx, string(axe)}
	b.do(chromedp.EmulateViewport(1280, 800))
	var listening sync.WaitGroup
	messages := chromedp.Console(ctx)
	listening.Go(func() {
		for m, err := range messages {
			if err == nil && (m.IsException() || m.Source == "security") {
				t.Errorf("the browser says: %v", m)
			}
		}
	})
	t.Cleanup(func() {
		closeTab()
		kill()
		expire()
		listening.Wait()
	})
	Must(chromedp.Call(ctx, webauthn.Enable, webauthn.EnableParams{}))
	Must(chromedp.Call(ctx, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{Options: &webauthn.VirtualAuthenticatorOptions{
		Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
		HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true}}))
	return b
}

func (b *Browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// Open goes to an address, which may be relative. The page may go on elsewhere by itself.
func (b *Browser) Open(address string) {
	b.t.Helper()
	if strings.HasPrefix(address, "/") {
		address = b.Eval("location.origin") + address
	}
	b.do(chromedp.Navigate(address))
}

// Eval returns the value of an expression as text, or "" while the page is changing.
func (b *Browser) Eval(expression string) string {
	value, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("(async () => String(await ("+expression+")))()", chromedp.EvalAwaitPromise))
	return value
}

func (b *Browser) until(what, condition string) {
	b.t.Helper()
	for deadline := time.Now().Add(time.Minute); b.Eval("document.readyState == 'complete' && !!("+condition+")") != "true"; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("gave up waiting for %s; the page says:\n%s", what, b.Eval("document.body.innerText"))
		}
	}
}

// Await waits until the page shows some words.
func (b *Browser) Await(words string) {
	b.t.Helper()
	b.until(words, fmt.Sprintf("document.body.innerText.includes(%q)", words))
}

// Text returns that of an element, once there is one.
func (b *Browser) Text(selector string) string {
	b.t.Helper()
	element := fmt.Sprintf("document.querySelector(%q)", selector)
	b.until(selector, element)
	return b.Eval(element + ".innerText")
}

// Press focuses an element and presses Enter, so that all that a test does is known to work by keyboard.
func (b *Browser) Press(selector string) {
	b.t.Helper()
	b.Type(selector, "\r")
}

// Type focuses an element and types.
func (b *Browser) Type(selector, keys string) {
	b.t.Helper()
	b.until("the focus on "+selector, fmt.Sprintf("(e => (e?.focus(), e && document.activeElement == e))(document.querySelector(%q))", selector))
	b.do(chromedp.KeyEvent(keys))
}

// Inspect holds the page to axe-core and to the width of the screen, on a light desktop and a dark phone.
// If BEHALF_SCREENSHOTS names a folder, it also does the other two, and keeps a picture of each there.
func (b *Browser) Inspect(name string) {
	b.t.Helper()
	looks, folder := [][2]string{{"phone", "dark"}, {"desktop", "light"}}, os.Getenv("BEHALF_SCREENSHOTS")
	if folder != "" {
		looks = append([][2]string{{"desktop", "dark"}, {"phone", "light"}}, looks...)
	}
	Must(chromedp.Run(b.ctx, chromedp.Evaluate[any](b.axe+"; 0")))
	for _, look := range looks {
		b.do(chromedp.EmulateViewport(map[string]int64{"desktop": 1280, "phone": 375}[look[0]], 720))
		Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: look[1]}}}))
		if found := b.Eval(`axe.run({preload: false}).then(r => "found:" + r.violations.filter(v => v.impact != "minor").map(v => v.id + " " + v.nodes.slice(0, 3).map(n => n.html)).join("\n"))`); found != "found:" {
			b.t.Errorf("%s, %v: axe-core %s", name, look, found)
		}
		if b.Eval("document.documentElement.scrollWidth <= innerWidth") != "true" {
			b.t.Errorf("%s, %v: it is wider than the screen", name, look)
		}
		if folder != "" {
			Check(os.WriteFile(filepath.Join(folder, name+"-"+look[0]+"-"+look[1]+".png"), Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o600))
		}
	}
}
