package console

import (
	"errors"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/ledger"
)

func (c *console) log(v *visit) error {
	q := v.URL.Query()
	maps.DeleteFunc(q, func(_ string, values []string) bool { return strings.TrimSpace(values[0]) == "" })
	form := maps.Clone(q)
	for name, values := range q {
		value := strings.TrimSpace(values[0])
		// That is how a browser's field gives a time.
		if t, err := time.Parse("2006-01-02T15:04", value); err == nil && (name == "since" || name == "until") {
			value = t.Format(time.RFC3339)
		}
		q.Set(name, value)
	}
	filter, err := ledger.ParseFilter(q)
	if err != nil {
		return invalid(err)
	}
	if !filter.Until.IsZero() && filter.Until.Before(filter.Since) {
		return invalid(errors.New("the period ends before it begins"))
	}
	before, err := strconv.ParseInt(q.Get("before"), 10, 64)
	if !q.Has("before") {
		before = ledger.End
	} else if err != nil {
		return invalid(errors.New("before is the index of an entry"))
	}
	page, err := c.Authority.Page(v.Context(), v.who, &filter, before, pageRows)
	if err != nil {
		return err
	}
	form.Del("before")
	data := map[string]any{"Page": page, "Form": form, "Filtered": len(form) > 0, "Outcomes": ledger.Outcomes(),
		"Types": strings.Fields("request approval agent grant run policy person finding secret lease server")}
	if q.Has("before") {
		data["Latest"] = "?" + form.Encode()
	}
	if page.Next > page.Archived {
		data["Older"] = "?" + strings.TrimPrefix(form.Encode()+"&before="+strconv.FormatInt(page.Next, 10), "&")
	}
	return c.show(v, "log", "Log", data)
}

func (c *console) entry(v *visit) error {
	index, err := strconv.ParseInt(v.PathValue("index"), 10, 64)
	if err != nil {
		return invalid(errors.New("an entry's index is a whole number"))
	}
	e, err := c.Authority.Entry(v.Context(), v.who, index)
	if err != nil {
		return err
	}
	told, err := c.Authority.Explain(v.Context(), v.who, index)
	if err != nil && !problem.Is(err, problem.BadRequest) { // it has no story
		return err
	}
	body, err := codec.Marshal(e)
	if err != nil {
		return err
	}
	return c.show(v, "entry", "Entry "+strconv.FormatInt(index, 10), map[string]any{"Entry": e, "Story": told, "JSON": body})
}
