package mcp_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

func TestAnUnreadableAnswerEndsItsCall(t *testing.T) {
	requests, in := io.Pipe()
	out, answers := io.Pipe()
	defer in.Close()
	go func() {
		defer answers.Close()
		for lines := mcp.Lines(requests); lines.Scan(); {
			fmt.Fprintf(answers, `{"jsonrpc":"2.0","id":%s,"result":{"a":"first"},"Result":{"a":"second"}}`+"\n", Must(mcp.Parse(lines.Bytes())).ID)
		}
	}()
	reply := Must(mcp.NewStdio(in, out, func() error { return nil }).RoundTrip(
		NewRequest(http.MethodPost, "https://local.mcp/mcp", strings.NewReader(`{"jsonrpc":"2.0","id":7,"method":"ping"}`))))
	defer reply.Body.Close()
	if got := string(Must(io.ReadAll(reply.Body))); !strings.Contains(got, `"id":7,"error"`) || !strings.Contains(got, "is not MCP") || strings.Contains(got, "first") {
		t.Errorf("got %s", got)
	}
}
