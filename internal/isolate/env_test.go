package isolate

import (
	"slices"
	"testing"
)

// The namespaces are tested through the real command, in cmd/behalf.

func TestWithhold(t *testing.T) {
	secret := []string{
		"GITHUB_TOKEN=a", "AWS_SECRET_ACCESS_KEY=a", "AWS_ACCESS_KEY_ID=a", "PGPASSWORD=a", "MYSQL_PWD=a", "npm_config__authToken=a", "OPENAI_API_KEY=a",
		"SENTRY_DSN=a", "BW_SESSION=a", "DATABASE_URL=postgres://u:p@h/d", "X=ghp_0123456789abcdefghij", "Y=-----BEGIN PRIVATE KEY-----", "Z=eyJhbGciOiJFUzI1NiJ9.eyJhIjoxfQ.x",
	}
	harmless := []string{
		"PWD=/a", "OLDPWD=/a", "PATH=/bin", "GIT_AUTHOR_NAME=a", "MAX_THINKING_TOKENS=1", "TOKENIZERS_PARALLELISM=false", "GOPRIVATE=a", "XDG_SESSION_TYPE=x11",
		"KEYBOARD=us", "URL=https://example.com:8443/a@b", "REMOTE=ssh://git@example.com/a", "GIT_CONFIG_KEY_0=http.extraheader", "EMPTY_TOKEN=", "PASSED_TOKEN=a",
	}
	kept, withheld := Withhold(slices.Concat(secret, harmless, []string{"GIT_CONFIG_VALUE_0=Authorization: a", "SSH_AUTH_SOCK=/a"}), []string{"PASSED_TOKEN"})
	if !slices.Equal(kept, append(harmless, "GIT_CONFIG_VALUE_0=")) || len(withheld) != len(secret)+1 {
		t.Errorf("kept %q, and withheld %q", kept, withheld)
	}
}
