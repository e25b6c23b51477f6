package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"time"
)

// verify measures both kinds of verification on an export.
func (b *bench) verify() {
	export, key := b.export(), b.logKey()
	for _, kind := range [][]string{{"tree", "--tree-only"}, {"deep", "--tree-only=false"}} {
		var rates, peaks []float64
		var report struct{ Entries float64 }
		for range 3 {
			var out bytes.Buffer
			cmd, start := b.command(b.behalf, "log", "verify", export, "--key", key, "--json", kind[1]), time.Now()
			cmd.Stdout = &out
			check(cmd.Start())
			// A child's own account of its peak would count the memory that it was forked with.
			done, peak := make(chan error), 0.0
			go func() { done <- cmd.Wait() }()
			for ended := false; !ended; {
				select {
				case err := <-done:
					check(err)
					ended = true
				case <-time.After(10 * time.Millisecond):
					peak = max(peak, memory(&process{pid: cmd.Process.Pid}, "VmHWM"))
				}
			}
			check(json.Unmarshal(out.Bytes(), &report))
			rates, peaks = append(rates, report.Entries/time.Since(start).Seconds()), append(peaks, peak)
		}
		fmt.Printf("%s verification of %.0f entries: %.0f a second, in %.0f MB\n", kind[0], report.Entries, median(rates), median(peaks))
	}
}
