package sidecar

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"path/filepath"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file gives the clouds' libraries a login to stand in for the real login, which the
// gateway adds. Those libraries will not send a request without a login.

// Placeholder is for clients that will not start without a key.
const Placeholder = "behalf-placeholder-not-a-secret"

// standInPath is where the sidecar itself answers a request for a token.
const standInPath = "/stand-in/token"

// StandIns returns the variables, and the files that must be in dir, for the clouds of some
// tools. An empty value means that the variable is to be removed.
func StandIns(tools []api.ToolHint, bundle, address, dir string) (set map[string]string, files map[string][]byte) {
	set, files = map[string]string{}, map[string][]byte{}
	endpoint := "http://" + address + standInPath
	for _, tool := range tools {
		switch tool.Cloud {
		case "aws":
			region := cmp.Or(set["AWS_REGION"], tool.Region)
			maps.Copy(set, map[string]string{
				"AWS_ACCESS_KEY_ID":         "BEHALFSTANDINNOTAKEY",
				"AWS_SECRET_ACCESS_KEY":     Placeholder,
				"AWS_SESSION_TOKEN":         "",
				"AWS_PROFILE":               "",
				"AWS_DEFAULT_PROFILE":       "",
				"AWS_REGION":                region,
				"AWS_DEFAULT_REGION":        region,
				"AWS_EC2_METADATA_DISABLED": "true",
			})
		case "gcp":
			files["google-token"] = []byte(Placeholder)
			files["google.json"], _ = codec.Marshal(map[string]any{
				"type":               "external_account",
				"token_url":          endpoint,
				"subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
				"credential_source":  map[string]string{"file": filepath.Join(dir, "google-token")},
				// Some libraries check the audience's form, and look up its project unless they are told a project.
				"audience": "//iam.googleapis.com/locations/global/workforcePools/behalf/providers/stand-in",
			})
			maps.Copy(set, map[string]string{
				"GOOGLE_APPLICATION_CREDENTIALS":     filepath.Join(dir, "google.json"),
				"CLOUDSDK_AUTH_ACCESS_TOKEN":         Placeholder,
				"CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE": bundle,
				"NO_GCE_CHECK":                       "true",
			})
		case "azure":
			// This is how App Service offers its managed identity.
			maps.Copy(set, map[string]string{
				"IDENTITY_ENDPOINT":          endpoint,
				"IDENTITY_HEADER":            Placeholder,
				"AZURE_TOKEN_CREDENTIALS":    "ManagedIdentityCredential",
				"AZURE_CLIENT_ID":            "",
				"AZURE_FEDERATED_TOKEN_FILE": "",
			})
		}
	}
	return set, files
}

// answerStandIn gives out the placeholder, in a form that both Google's and Azure's libraries read.
func answerStandIn(conn io.Writer, req *http.Request, in io.Reader) {
	_, _ = io.CopyN(io.Discard, in, min(req.ContentLength, maxHead)) // or closing would reset the connection

	const life = 24 * time.Hour
	body, _ := codec.Marshal(map[string]any{
		"access_token":      Placeholder,
		"token_type":        "Bearer",
		"issued_token_type": "urn:ietf:params:oauth:token-type:access_token",
		"expires_in":        life.Seconds(),
		"expires_on":        fmt.Sprint(time.Now().Add(life).Unix()),
	})
	fmt.Fprintf(conn,
		"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s",
		len(body), body)
}
