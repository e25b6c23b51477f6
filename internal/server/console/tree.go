package console

import (
	"fmt"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// The measures of a tree, in pixels.
const boxWidth, boxHeight, gap, rowHeight = 184, 54, 36, 64

// Beyond these, grants are only counted.
const maxSiblings, maxLeaves = 8, 24

// A tree is a picture of who has handed what to whom: from the left, or for a narrow screen from the top.
type tree struct {
	Boxes         []box
	Lines         []string
	Width, Height int

	narrow       bool
	rows, leaves int
}

type box struct {
	X, Y                            int
	Name, Note, Class, Agent, Title string
}

func newTree(grants []api.Grant, narrow bool) *tree {
	t := &tree{narrow: narrow}
	t.branches(grants, nil, func(g *api.Grant) {
		above := t.add(box{Name: g.Person, Note: "signed it", Class: "person", Title: g.Person}, nil, false)
		for _, name := range g.Through {
			above = t.add(box{Name: name, Agent: name, Note: "delegated it", Class: "above", Title: name}, above, false)
		}
		t.grant(g, above)
	})
	return t
}

// add places a box, with a line from the one above it, if any.
func (t *tree) add(b box, above *box, leaf bool) *box {
	switch b.Y = t.rows * rowHeight; {
	case above == nil:
	case t.narrow:
		b.X = above.X + gap
		t.Lines = append(t.Lines, fmt.Sprintf("M%d %dV%dH%d", above.X+gap/2, above.Y+boxHeight, b.Y+boxHeight/2, b.X))
	default:
		b.X = above.X + boxWidth + gap
		t.Lines = append(t.Lines, fmt.Sprintf("M%d %dh%dV%dH%d", above.X+boxWidth, above.Y+boxHeight/2, gap/2, b.Y+boxHeight/2, b.X))
	}
	if leaf {
		t.leaves++
	}
	if leaf || t.narrow {
		t.rows++
	}
	b.Name, b.Note = text.Clip(b.Name, 17), text.Clip(b.Note, 23)
	t.Boxes, t.Width, t.Height = append(t.Boxes, b), max(t.Width, b.X+boxWidth+2), b.Y+boxHeight+2
	return &b
}

func (t *tree) grant(g *api.Grant, above *box) {
	state := "idle"
	if slices.ContainsFunc(g.Runs, func(r api.Run) bool { return r.Lapsed == "" }) {
		state = "running"
	}
	b := t.add(box{Name: g.Agent, Agent: g.Agent, Note: g.Scope.String(), Class: state, Title: fmt.Sprintf("%s (%s) may %s", g.Agent, state, g.Scope)}, above, len(g.Delegated) == 0)
	t.branches(g.Delegated, b, func(below *api.Grant) { t.grant(below, b) })
}

func (t *tree) branches(grants []api.Grant, above *box, draw func(*api.Grant)) {
	for i := range grants {
		if i == maxSiblings || t.leaves >= maxLeaves {
			more := text.Count(len(grants)-i, "more grant", "more grants")
			t.add(box{Name: more, Title: more, Note: "not drawn", Class: "above"}, above, true)
			return
		}
		draw(&grants[i])
	}
}
