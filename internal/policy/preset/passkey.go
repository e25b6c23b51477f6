package preset

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
)

// AddPasskey returns a draft in which a person has one more passkey, and all else is as it was.
func AddPasskey(draft policy.Files, person string, key signoff.Passkey) (policy.Files, error) {
	before, err := policy.Read(draft)
	if err != nil {
		return nil, err
	}

	source, _ := text.Decode(draft[policy.PeopleFile]) // policy.Read has decoded the file
	var doc yaml.Node
	if before.People.Named(person) == nil || yaml.Unmarshal([]byte(source), &doc) != nil {
		return nil, fmt.Errorf("%s does not list %q: add them with their roles, and with passkeys: [%s]",
			policy.PeopleFile, text.Clip(person, 64), key)
	}
	if holder := before.People.WithPasskey(key); holder != nil {
		if holder.Name == person {
			return draft, nil
		}
		return nil, fmt.Errorf("that passkey is already %s's", holder.Name)
	}

	_, people := member(doc.Content[0], "people")
	_, settings := member(people, person)
	within := settings
	item := `passkeys: ["` + key.String() + `"]`
	if _, list := member(settings, "passkeys"); list != nil {
		within = list
		item = `"` + key.String() + `"`
	}

	// The item goes first, where the layout is known without finding where anything ends.
	lines := strings.SplitAfter(source, "\n")
	line := []rune(lines[within.Line-1])
	at := min(within.Column-1, len(line)-1)
	indent := "\n" + strings.Repeat(" ", at)
	switch {
	case within.Style&yaml.FlowStyle != 0:
		at++
		if len(within.Content) > 0 {
			item += ", "
		}
	case within == settings:
		item += indent
	default:
		item = "- " + item + indent
	}
	lines[within.Line-1] = string(slices.Insert(line, at, []rune(item)...))

	e := &editor{files: maps.Clone(draft)}
	e.save(policy.PeopleFile, strings.Join(lines, ""))
	after, err := policy.Read(e.files)
	added := err == nil && after.People.Named(person) != nil &&
		after.People.WithPasskey(key) == after.People.Named(person)
	if !added {
		return nil, fmt.Errorf("nothing can be added to %s as they are written in %s: give them passkeys: [%s] by hand",
			person, policy.PeopleFile, key)
	}
	return e.files, nil
}
