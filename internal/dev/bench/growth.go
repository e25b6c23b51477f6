package main

import (
	"context"
	"fmt"
	"time"

	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// growth measures all that could depend on the log's length, on one log, since filling
// it is the slowest step of the benchmark. The agents come first: then only the length
// differs between the two sizes, and nearly all that the member may see in the console
// lies at the far end.
func (b *bench) growth() {
	b.addMember()
	oldest := b.enrol(scaled(b, manyAgents), member, owner)[0].Enrolled
	agent := b.startLoad()
	b.watch(true)
	for _, size := range []int64{100_000, 1_000_000} {
		b.fill(agent, scaled(b, size))
		b.verify()
		from := b.logSize()
		c := b.sample(func(d time.Duration) result { return agent.order(order{Connections: 64, For: d}) })
		fmt.Printf("from %d entries: %v\n\n", from, c)
	}
	b.console(oldest)
}

// fill has the agent make calls until the log has at least size entries.
func (b *bench) fill(agent *process, size int64) {
	for b.logSize() < size {
		agent.order(order{Connections: 64, For: time.Second / 4})
	}
}

func (b *bench) logSize() int64 {
	return must(checkpoint.TreeOf(must(b.server.api.LogState(context.Background(), api.Seen{})))).N
}
