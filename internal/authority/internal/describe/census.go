package describe

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// ReviewDue picks, in place of a condition, the agents whose review is due or near.
const ReviewDue = "due"

// A Census counts the agents that a reader may see, and describes a page of them.
type Census struct {
	// ByState counts the agents in each condition, and those that are [ReviewDue].
	ByState map[string]int
	// Matched counts the agents that were looked for, and Agents has the page of those.
	Matched int
	Agents  []api.Agent
}

// TakeCensus looks for the agents whose name, owner or identifier has some text, and that are in a condition if one
// is given. It describes n of them, after skipping some.
func TakeCensus(st *state.State, reader *state.Signer, search, condition string, skip, n int, now time.Time) *Census {
	search = strings.ToLower(search)
	hasText := func(value string) bool { return strings.Contains(strings.ToLower(value), search) }
	census := &Census{ByState: map[string]int{}}
	var matched []*state.Agent
	for a := range st.Agents() {
		if a.IsSubAgent() || !isShown(a, reader, now) {
			continue
		}
		if !hasText(a.Name()) && !hasText(a.Owner()) && !hasText(a.Identifier()) {
			continue
		}
		actual, _ := st.ConditionOf(a, now)
		census.ByState[actual]++
		due := st.NeedsReview(a, now)
		if due {
			census.ByState[ReviewDue]++
		}
		if condition == "" || condition == actual || condition == ReviewDue && due {
			matched = append(matched, a)
		}
	}
	slices.SortFunc(matched, func(x, y *state.Agent) int { return cmp.Compare(x.Name(), y.Name()) })
	census.Matched = len(matched)
	for _, a := range matched[min(skip, len(matched)):min(skip+n, len(matched))] {
		census.Agents = append(census.Agents, describeAgent(st, a, now, false))
	}
	return census
}
