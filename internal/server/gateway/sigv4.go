package gateway

import (
	"net/http"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	iam "github.com/behalf-iam/behalf/internal/wire/aws"
)

// signForAWS replaces the signature of the stand-in keys. Host, region and service are the
// policy's, and no header may change afterwards.
func signForAWS(r *http.Request, at *iam.Endpoint, call *iam.Call, keys aws.Credentials) error {
	for _, name := range []string{
		"X-Amz-Date", "Date", "X-Amz-Content-Sha256", "X-Amz-Region-Set", "X-Amz-S3session-Token", "Content-Length",
	} {
		r.Header.Del(name)
	}
	for name := range r.Header {
		// A server that reads this name as the name with hyphens would act on a header that was not judged.
		plain := hyphenate(name)
		if plain != name && strings.HasPrefix(plain, "X-Amz") && !strings.HasPrefix(name, "X-Amz-Meta-") {
			delete(r.Header, name)
		}
	}

	if at.Name == iam.S3 {
		r.Header.Set("X-Amz-Content-Sha256", call.Payload)
	}
	if call.CopySource != "" {
		r.Header.Set("X-Amz-Copy-Source", call.CopySource)
	}
	escaping := func(o *v4.SignerOptions) { o.DisableURIPathEscaping = at.Name == iam.S3 }
	return v4.NewSigner().SignHTTP(r.Context(), keys, r, call.Payload, at.Signing, at.Region, time.Now(), escaping)
}
