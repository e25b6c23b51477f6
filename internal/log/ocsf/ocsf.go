// Package ocsf writes the log's entries as events of the Open Cybersecurity Schema Framework.
package ocsf

import (
	"cmp"
	"fmt"
	"maps"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/story"
)

// The version of the schema, and the numbers that it gives to classes and activities.
const (
	version = "1.3.0"

	entityManagement = 3004
	apiActivity      = 6003

	create, read, update, remove, other = 1, 2, 3, 4, 99
)

type object = map[string]any

// Event returns an API Activity for what concerns a request, and else an Entity Management. All of the entry is under unmapped.
func Event(e *entry.Entry, stored []byte, origin string) ([]byte, error) {
	var activity int
	class, failed := entityManagement, e.Code != "" || e.Outcome == entry.Failed
	metadata := object{"version": version, "product": object{"name": "behalf", "vendor_name": "behalf"}, "log_name": origin, "event_code": e.Type,
		"uid": fmt.Sprint(origin, "/", e.Index), "sequence": e.Index, "correlation_uid": traceID(e.Trace)}
	event := object{
		"time": e.Time.UnixMilli(), "message": e.Type + " " + story.Summary(e), "unmapped": jsontext.Value(stored),
		"severity_id": map[bool]int{false: 1, true: 2}[failed], "status_id": map[bool]int{false: 1, true: 2}[failed], "status_code": string(e.Code), "status_detail": e.Detail,
		"metadata": metadata,
		"actor":    object{"user": object{"name": cmp.Or(e.By, e.Person)}, "app_name": e.Agent, "app_uid": e.Identifier, "session": object{"uid": e.Run}},
	}
	if strings.HasPrefix(e.Type, "request.") {
		class, activity = apiActivity, cmp.Or(map[string]int{"read": read, "write": update, "delete": remove}[e.Action], other)
		event["api"] = object{"operation": cmp.Or(e.Action, e.Method, e.Type), "service": object{"name": e.Tool},
			"request": object{"uid": strconv.FormatInt(cmp.Or(e.Request, e.Index), 10)}, "response": object{"code": e.Status}}
		event["src_endpoint"], event["dst_endpoint"] = object{"name": e.Agent, "uid": e.Identifier}, object{"name": e.Host}
		if e.Resource != "" {
			event["resources"] = []object{{"name": e.Resource}}
		}
		if e.Type == entry.RequestHeld {
			event["status_id"], event["status"] = other, "Held"
		}
	} else {
		kind, verb, _ := strings.Cut(e.Type, ".")
		activity = cmp.Or(map[string]int{"enrolled": create, "issued": create, "invited": create, "admitted": create, "signed": update, "renewed": update,
			"rotated": update, "set": update, "revoked": remove, "retired": remove, "ended": remove}[verb], other)
		name := map[string]string{"agent": e.Agent, "grant": e.Grant, "run": e.Run, "person": e.Person, "secret": e.Secret, "approval": e.Approval, "policy": e.Policy}[kind]
		metadata["profiles"] = []string{"host"} // which gives this class an actor
		event["entity"] = object{"type": kind, "name": cmp.Or(name, kind)}
	}
	if activity == other {
		event["activity_name"] = cmp.Or(e.Action, e.Type)
	}
	event["category_uid"], event["class_uid"], event["activity_id"], event["type_uid"] = class/1000, class, activity, class*100+activity
	return codec.Marshal(prune(event))
}

func traceID(traceparent string) string {
	_, rest, _ := strings.Cut(traceparent, "-")
	id, _, _ := strings.Cut(rest, "-")
	return id
}

// prune leaves out what is empty, as the schema asks.
func prune(o object) object {
	maps.DeleteFunc(o, func(_ string, v any) bool {
		switch v := v.(type) {
		case object:
			return len(prune(v)) == 0
		case string:
			return v == ""
		case int:
			return v == 0
		}
		return false
	})
	return o
}
