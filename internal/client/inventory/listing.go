package inventory

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/tailscale/hujson"

	"github.com/behalf-iam/behalf/internal/base/text"
)

const maxNesting = 200

var errUnknownJSON = errors.New("it is JSON, but not a credential report from AWS or a listing from gcloud, az or Microsoft Graph: import other exports as CSV")

// A page is what an API puts around a listing.
type page struct {
	Content  string           `json:"Content"`
	Value    []jsontext.Value `json:"value"`
	Accounts []jsontext.Value `json:"accounts"`
	Keys     []jsontext.Value `json:"keys"`
	NextLink string           `json:"@odata.nextLink"`
	NextPage string           `json:"nextPageToken"`
}

// A stamp is a time in a listing.
type stamp struct{ time.Time }

// UnmarshalJSON takes the spellings that a CSV file may have, but for ambiguous ones.
func (s *stamp) UnmarshalJSON(b []byte) error {
	cell := strings.TrimSpace(strings.Trim(string(b), `"`))
	order, ambiguous := evidence(cell)
	t, ok := parseDate(cell, order)
	if ambiguous || !ok && !blank(cell) {
		return errors.New("not a date")
	}
	s.Time = t
	return nil
}

// unmarshal ignores letter case, which PowerShell changes. Its errors quote no value.
func unmarshal(b []byte, v any) error {
	err := json.Unmarshal(b, v, json.MatchCaseInsensitiveNames(true))
	if e, ok := errors.AsType[*json.SemanticError](err); ok && e.JSONPointer != "" {
		return fmt.Errorf("%s is not of the form that the vendor documents: export the file again", text.Clip(string(e.JSONPointer), 80))
	} else if err != nil {
		return errUnknownJSON
	}
	return nil
}

// standardize drops comments and trailing commas. The parser's own words could quote a secret.
func standardize(s string) ([]byte, error) {
	if tooDeep(s) {
		return nil, fmt.Errorf("it is nested over %d deep: check that it is the right file", maxNesting)
	}
	b, err := hujson.Standardize([]byte(s + "\n"))
	if err != nil {
		return nil, fmt.Errorf("it is not valid JSON, at %s: mend that, or export it again", cmp.Or(regexp.MustCompile(`line \d+`).FindString(err.Error()), "its start"))
	}
	return b, nil
}

// tooDeep guards hujson, which recurses without a limit.
func tooDeep(s string) bool {
	for i, depth := 0, 0; i < len(s); i++ {
		switch rest := s[i:]; {
		case rest[0] == '"':
			for i++; i < len(s) && s[i] != '"'; i++ {
				if s[i] == '\\' {
					i++
				}
			}
		case strings.HasPrefix(rest, "//"):
			comment, _, _ := strings.Cut(rest, "\n")
			i += len(comment)
		case strings.HasPrefix(rest, "/*"):
			comment, _, _ := strings.Cut(rest[2:], "*/")
			i += len(comment) + 3
		case rest[0] == '[', rest[0] == '{':
			if depth++; depth > maxNesting {
				return true
			}
		case rest[0] == ']', rest[0] == '}':
			depth--
		}
	}
	return false
}

// documents splits a file into its values. A shell loop over accounts leaves several.
func documents(s string) (values []jsontext.Value, err error) {
	for d := jsontext.NewDecoder(strings.NewReader(s)); len(values) < maxItems; {
		v, err := d.ReadValue()
		if err == io.EOF {
			return values, nil
		} else if err != nil {
			b, err := standardize(s)
			return []jsontext.Value{bytes.TrimSpace(b)}, err
		}
		values = append(values, v.Clone())
	}
	return nil, errTooMany
}

// listing reads the JSON of AWS, GCP and Entra.
func (inv *Inventory) listing(path, s string) (items []Item, err error) {
	values, err := documents(s)
	if err != nil {
		return nil, err
	}
	var p page
	var entries []jsontext.Value
	for _, v := range values {
		if p = (page{}); v.Kind() == '[' {
			err = unmarshal(v, &p.Value)
		} else {
			err = unmarshal(v, &p)
		}
		switch {
		case err != nil:
			return nil, err
		case p.Content != "":
			report, err := inv.encodedReport(path, p.Content)
			if err != nil {
				return nil, err
			}
			items = append(items, report...)
		case p.Value == nil && p.Accounts == nil && p.Keys == nil:
			entries = append(entries, v)
		default:
			entries = append(append(append(entries, p.Value...), p.Accounts...), p.Keys...)
		}
	}
	if p.NextLink != "" || p.NextPage != "" {
		inv.note("%s is one page of a longer listing: fetch and import the others too", path)
	}
	for i, v := range entries {
		var e struct {
			gcpEntry
			entraEntry
		}
		switch err := unmarshal(v, &e); {
		case err != nil:
			return nil, fmt.Errorf("entry %d: %w", i+1, err)
		case strings.TrimSpace(e.AppID) != "":
			items = append(items, e.entraItems()...)
		case strings.Contains(strings.ToLower(e.Name), "/serviceaccounts/"):
			items = append(items, e.gcpItems()...)
		case i > 0:
			return nil, fmt.Errorf("entry %d has neither an appId nor a service account's name: export the listing with all its fields", i+1)
		default:
			return nil, errUnknownJSON
		}
		if len(items) > maxItems {
			return nil, errTooMany
		}
	}
	return items, nil
}

func (inv *Inventory) encodedReport(path, content string) ([]Item, error) {
	b, err := base64.StdEncoding.DecodeString(strings.TrimSpace(content))
	s, fault := text.Decode(b)
	if err != nil || fault != nil {
		return nil, errors.New("its Content is not a report in base64: save the output of aws iam get-credential-report as it is")
	}
	return inv.table(path, s)
}
