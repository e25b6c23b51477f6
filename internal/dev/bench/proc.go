package main

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// This file reads /proc. Where there is none, it finds nothing.

// tick is the unit of the times in /proc, whatever the kernel's own.
const tick = 10 * time.Millisecond

type procStat struct {
	name   string
	parent int
	spent  time.Duration // in user and kernel mode, with that of its children that have ended
}

func processes() map[int]procStat {
	all := map[int]procStat{}
	folders, _ := os.ReadDir("/proc")
	for _, f := range folders {
		pid, err := strconv.Atoi(f.Name())
		if err != nil {
			continue
		}
		content, _ := os.ReadFile("/proc/" + f.Name() + "/stat") // it may have ended
		// The name may itself hold spaces and brackets.
		stat := string(content)
		from, to := strings.IndexByte(stat, '('), strings.LastIndexByte(stat, ')')
		if from < 0 || to < from {
			continue
		}
		fields := strings.Fields(stat[to+1:])
		p := procStat{name: stat[from+1 : to], parent: must(strconv.Atoi(fields[1]))}
		for _, ticks := range fields[11:15] {
			p.spent += time.Duration(must(strconv.Atoi(ticks))) * tick
		}
		all[pid] = p
	}
	return all
}

// memory returns a figure of a process in megabytes, or 0.
func memory(p *process, name string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid))
	if m := regexp.MustCompile(name + `:\s*(\d+) kB`).FindSubmatch(status); m != nil {
		return must(strconv.ParseFloat(string(m[1]), 64)) * 1024 / 1e6
	}
	return 0
}
