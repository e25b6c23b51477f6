package client_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func TestARequestIsNewOnceAndAgainWhenItBecomesYours(t *testing.T) {
	lists := [][]api.Approval{
		{{ID: "a"}},
		{{ID: "a"}, {ID: "b", Yours: true}},
		{{ID: "a", Yours: true}, {ID: "b"}},
		{{ID: "a", Yours: true}},
	}
	var stream bytes.Buffer
	for _, list := range lists {
		line, err := codec.Marshal(list)
		if err != nil {
			t.Fatal(err)
		}
		stream.Write(append(line, '\n'))
	}
	var shown []string
	err := client.NewApprovals(&stream, func(ap api.Approval) { shown = append(shown, ap.ID) })
	if want := []string{"a", "b", "a"}; err != nil || !slices.Equal(shown, want) {
		t.Errorf("showed %v, and not %v: %v", shown, want, err)
	}
}
