package conform

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Formats lists those of [Report.Format].
func Formats() []string { return []string{"text", "json", "junit", "sarif"} }

// Format returns the report for people or for a build. dir is where the policy's files are.
func (r *Report) Format(format, dir string) ([]byte, error) {
	var v any = r
	switch format {
	case "text":
		return r.text(), nil
	case "junit":
		return r.junit()
	case "sarif":
		v = r.sarif(dir)
	}
	b, err := codec.Marshal(v)
	return []byte(text.EscapeJSON(string(b)) + "\n"), err
}

func (f Finding) String() string {
	if f.File == "" {
		return f.Cause
	}
	return fmt.Sprintf("%s:%d: %s", f.File, f.Line, f.Cause)
}

// details gives each fix once, after the findings that it mends.
func (row *Row) details() (lines []string) {
	for i, f := range row.Findings {
		if lines = append(lines, "- "+text.Escape(f.String())); i == len(row.Findings)-1 || row.Findings[i+1].Fix != f.Fix {
			lines = append(lines, "  fix: "+text.Escape(f.Fix))
		}
	}
	return lines
}

func (r *Report) text() (b []byte) {
	for _, row := range r.Rows {
		b = fmt.Appendf(b, "%s  %s  %s\n", map[bool]string{true: "pass", false: "FAIL"}[row.Pass], row.ID, row.Title)
		for _, line := range slices.DeleteFunc(append([]string{text.Escape(row.Evidence)}, row.details()...), func(s string) bool { return s == "" }) {
			b = fmt.Appendf(b, "          %s\n", line)
		}
	}
	what := map[bool]string{true: "the server", false: "the policy"}[r.Live]
	if r.OK {
		return fmt.Appendf(b, "%s conforms to the profile %s\n", what, r.Profile)
	}
	return fmt.Appendf(b, "%s does not conform to the profile %s: %s\n", what, r.Profile, r.Failed())
}

func (r *Report) junit() ([]byte, error) {
	type failure struct {
		Message string `xml:"message,attr"`
		Text    string `xml:",chardata"`
	}
	type testCase struct {
		Name    string   `xml:"name,attr"`
		Class   string   `xml:"classname,attr"`
		Failure *failure `xml:"failure"`
		Out     string   `xml:"system-out"`
	}
	suite := struct {
		XMLName  xml.Name   `xml:"testsuite"`
		Name     string     `xml:"name,attr"`
		Tests    int        `xml:"tests,attr"`
		Failures int        `xml:"failures,attr"`
		Errors   int        `xml:"errors,attr"`
		Cases    []testCase `xml:"testcase"`
	}{Name: "behalf conform", Tests: len(r.Rows)}
	for _, row := range r.Rows {
		c := testCase{Name: row.ID + " " + row.Title, Class: "conform." + string(r.Profile), Out: row.Evidence}
		if len(row.Findings) > 0 {
			c.Failure = &failure{text.Escape(row.Findings[0].String()), strings.Join(row.details(), "\n")}
			suite.Failures++
		}
		suite.Cases = append(suite.Cases, c)
	}
	b, err := xml.MarshalIndent(suite, "", "  ")
	return slices.Concat([]byte(xml.Header), b, []byte("\n")), err
}

func (r *Report) sarif(dir string) any {
	type object = map[string]any
	// SARIF takes brackets for links, and braces for places to fill in.
	plain := strings.NewReplacer("[", `\[`, "]", `\]`, "{", "{{", "}", "}}")
	rules, results := []object{}, []object{}
	for i, row := range r.Rows {
		rules = append(rules, object{"id": row.ID, "shortDescription": object{"text": row.Title}})
		for _, f := range row.Findings {
			// GitHub drops a result that has no place.
			file := &url.URL{Path: filepath.ToSlash(filepath.Join(dir, cmp.Or(f.File, policy.MatrixFile)))}
			if filepath.IsAbs(dir) {
				file.Scheme = "file"
			}
			results = append(results, object{"ruleId": row.ID, "ruleIndex": i, "level": "error", "message": object{"text": plain.Replace(f.Cause + ". Fix: " + f.Fix + ".")},
				"locations": []object{{"physicalLocation": object{"artifactLocation": object{"uri": file.String()}, "region": object{"startLine": max(f.Line, 1)}}}}})
		}
	}
	return object{"version": "2.1.0", "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
		"runs": []object{{"tool": object{"driver": object{"name": "behalf conform", "rules": rules}}, "results": results}}}
}
