package inventory

import (
	"cmp"
	"fmt"
	"time"
)

func isAWS(header []string) bool {
	return find(header, "arn") >= 0 && find(header, "access_key_1_active") >= 0
}

// aws reads an IAM credential report: an item for each active access key, and one
// for each user who has none. The report does not say who owns a user.
func (inv *Inventory) aws(path string, sh *sheet) ([]Item, error) {
	dated := []string{"user_creation_time", "password_last_used", "password_last_changed",
		"access_key_1_last_rotated", "access_key_1_last_used_date", "access_key_2_last_rotated", "access_key_2_last_used_date"}
	at, times := map[string]int{}, map[string][]time.Time{}
	for _, name := range append([]string{"user", "arn", "password_enabled", "access_key_1_active", "access_key_2_active"}, dated...) {
		if at[name] = find(sh.header, name); at[name] < 0 {
			return nil, fmt.Errorf("it looks like an AWS credential report, but has no column %s: download the report again", name)
		}
	}
	inv.keepNamed(path, sh, at["user"], at["arn"])
	for _, name := range dated {
		var err error
		if times[name], err = inv.dates(path, sh, at[name]); err != nil {
			return nil, err
		}
	}
	var items []Item
	for i, r := range sh.rows {
		user := Item{Source: "aws", Kind: "user", Name: cmp.Or(r.at(at["user"]), r.at(at["arn"])), ID: r.at(at["arn"]), State: Active}
		before := len(items)
		for _, n := range []string{"1", "2"} {
			prefix := "access_key_" + n
			active, ok := truth(r.at(at[prefix+"_active"]))
			if !ok {
				return nil, fmt.Errorf("line %d: %s_active is neither true nor false: download the report again", r.line, prefix)
			}
			if active {
				key := user
				key.Kind, key.Rotated, key.LastUsed = "access key "+n, times[prefix+"_last_rotated"][i], times[prefix+"_last_used_date"][i]
				key.Created, key.NeverUsed = key.Rotated, fold(r.at(at[prefix+"_last_used_date"])) == "na"
				items = append(items, key)
			}
		}
		if len(items) > before {
			continue
		}
		// The root user has not_supported here, and can sign in.
		password, ok := truth(r.at(at["password_enabled"]))
		user.State, user.NeverUsed = state(ok && !password), fold(r.at(at["password_last_used"])) == "noinformation"
		user.Created, user.LastUsed, user.Rotated = times["user_creation_time"][i], times["password_last_used"][i], times["password_last_changed"][i]
		items = append(items, user)
	}
	return items, nil
}
