package policy

import (
	"reflect"
	"slices"
	"testing"
)

func TestEachFieldOfAnInputIsInTheTable(t *testing.T) {
	in := new(Input)
	described := map[uintptr]bool{}
	for field := range InputFields {
		described[reflect.ValueOf(field.In(in)).Pointer()] = true
		if !field.same(in, in) {
			t.Errorf("input.%s has a type that the table does not support", field.Name)
		}
	}
	for field, value := range reflect.ValueOf(in).Elem().Fields() {
		// Also and Above make further inputs, and no rule reads them.
		if field.Name != "Also" && field.Name != "Above" && !described[value.Addr().Pointer()] {
			t.Errorf("Input.%s is not in InputFields", field.Name)
		}
	}
}

func TestSameStanding(t *testing.T) {
	changed := []Input{
		{Isolated: true}, {Assurance: Attested}, {Risk: Alerted}, {Address: "127.0.0.1"},
		{AgentRisk: Restricted}, {Touched: 1}, {Roles: []string{"owner"}},
	}
	before := new(Input)
	if i := slices.IndexFunc(changed, func(in Input) bool { return before.SameStanding(&in) }); i >= 0 {
		t.Errorf("%+v has the standing of an empty input", changed[i])
	}
	request := &Input{Tool: "shop", Action: "read", Labels: 1, Depth: 2}
	if !before.SameStanding(request) {
		t.Error("what a request does counts as its standing")
	}
	// The log's sequencer calls it for every request.
	if n := testing.AllocsPerRun(10, func() { before.SameStanding(request) }); n != 0 {
		t.Errorf("it allocates %v times", n)
	}
}
