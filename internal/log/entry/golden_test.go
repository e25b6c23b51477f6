package entry_test

import (
	"bytes"
	"os"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// An entry's bytes are a leaf of the log's tree, so the names, the order and the encodings of its fields are fixed.
// The first release (commit 4e10330) wrote both entries below. Neither is ever written again.
func TestReleasedEntriesKeepTheirBytes(t *testing.T) {
	t.Parallel()
	everyField, err := os.ReadFile("testdata/release-1.json")
	if err != nil {
		t.Fatal(err)
	}
	const noField = `{"index":0,"time":"0001-01-01T00:00:00Z","type":"","policy":"","matrix":"","catalog":""}`
	for name, released := range map[string][]byte{
		"every field set": bytes.TrimSpace(everyField),
		"no field set":    []byte(noField),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var e entry.Entry
			if err := codec.Unmarshal(released, &e); err != nil {
				t.Fatal(err)
			}
			got, err := codec.Marshal(&e)
			if err != nil {
				t.Fatal(err)
			}
			if !bytes.Equal(got, released) {
				t.Errorf("got\n%s\nwant\n%s", got, released)
			}
		})
	}
}
