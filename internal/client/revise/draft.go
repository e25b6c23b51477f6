package revise

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
)

// StartDraft writes the first version of a new home as its draft. It keeps any file of the person's
// that is already there, except the people, who must be the people that are signed.
func StartDraft(c *connect.Connector, files policy.Files) error {
	for name, content := range files {
		path := filepath.Join(c.Home.Draft(), name)
		if old, err := os.ReadFile(path); err == nil {
			if name != policy.PeopleFile || bytes.Equal(old, content) {
				continue
			}
			if err := durable.Write(path+".old", old); err != nil {
				return err
			}
			c.Say("kept the %s that was there as %[1]s.old", name)
		}
		if err := durable.Write(path, content); err != nil {
			return err
		}
	}
	return nil
}

// saveDraft writes the files of the home's draft that an edit has changed.
func (e *Editor) saveDraft(before, next policy.Files) (err error) {
	for name, content := range next {
		if !bytes.Equal(content, before[name]) {
			err = errors.Join(err, durable.Write(filepath.Join(e.Connector.Home.Draft(), name), content))
		}
	}
	return err
}

// followInDraft brings the home's draft up to a version that was signed without it.
func (e *Editor) followInDraft(signed policy.Files) error {
	err := drafts.Follow(e.Connector.Home, e.Active.Files, signed)
	if errors.Is(err, drafts.ErrBehind) {
		e.say("warning: %v", err)
		return nil
	}
	return err
}

// RepeatInDraft makes in the home's draft an edit that was signed without the draft.
// The draft's next signing would otherwise undo that edit.
func (e *Editor) RepeatInDraft(signed policy.Files, edit func(policy.Files) (policy.Files, error)) error {
	draft, err := policy.ReadDir(e.Connector.Home.Draft())
	if err != nil {
		return nil //nolint:nilerr // a home need not have a draft
	}
	if e.Differs(draft) && e.Connector.Server == "" {
		if next, err := edit(draft); err == nil {
			return e.saveDraft(draft, next)
		}
	}
	return e.followInDraft(signed)
}
