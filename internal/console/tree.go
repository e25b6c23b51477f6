package console

import (
	"fmt"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/text"
)

// The measures of a tree, in pixels.
const (
	boxWidth, boxHeight = 184, 54
	column, row         = boxWidth + 36, boxHeight + 10
)

// Beyond these, grants are only counted.
const maxSiblings, maxRows = 8, 24

// A tree is a picture of who has handed what to whom, from the left.
type tree struct {
	Boxes         []box
	Lines         []string
	Width, Height int
	rows          int
}

type box struct {
	X, Y                            int
	Name, Note, Class, Agent, Title string
}

func newTree(grants []api.Grant) *tree {
	t := new(tree)
	t.branches(grants, -1, 0, func(g *api.Grant) {
		y := t.rows * row
		t.add(box{Y: y, Name: g.Person, Note: "signed it", Class: "person", Title: g.Person}, -1)
		for i, above := range g.Through {
			t.add(box{X: (i + 1) * column, Y: y, Name: above, Agent: above, Note: "delegated it", Class: "above", Title: above}, y)
		}
		t.grant(g, y)
	})
	return t
}

// add draws a box, and a line to it from the column before, unless from is negative.
func (t *tree) add(b box, from int) {
	if from >= 0 {
		x, bend := b.X-column+boxWidth, (column-boxWidth)/2
		t.Lines = append(t.Lines, fmt.Sprintf("M%d %dh%dV%dH%d", x, from+boxHeight/2, bend, b.Y+boxHeight/2, b.X))
	}
	b.Name, b.Note = text.Clip(b.Name, 19), text.Clip(b.Note, 23)
	t.Boxes, t.Width, t.Height = append(t.Boxes, b), max(t.Width, b.X+boxWidth+2), max(t.Height, b.Y+boxHeight+2)
}

func (t *tree) grant(g *api.Grant, from int) {
	b := box{X: (len(g.Through) + 1) * column, Y: t.rows * row, Name: g.Agent, Agent: g.Agent, Note: g.Scope.String(), Class: "idle"}
	for _, r := range g.Runs {
		if r.Lapsed == "" {
			b.Class = "running"
		}
	}
	b.Title = fmt.Sprintf("%s (%s) may %s", g.Agent, b.Class, g.Scope)
	if t.add(b, from); len(g.Delegated) == 0 {
		t.rows++
	}
	t.branches(g.Delegated, b.Y, b.X+column, func(below *api.Grant) { t.grant(below, b.Y) })
}

func (t *tree) branches(grants []api.Grant, from, x int, draw func(*api.Grant)) {
	for i := range grants {
		if i == maxSiblings || t.rows >= maxRows {
			more := "and " + text.Count(len(grants)-i, "more grant", "more grants")
			t.add(box{X: x, Y: t.rows * row, Name: more, Title: more, Note: "not drawn", Class: "above"}, from)
			t.rows++
			return
		}
		draw(&grants[i])
	}
}
