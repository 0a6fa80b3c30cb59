package main

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/integration/rig"
)

type bench struct{ *rig.Rig }

// target is a name, and the arguments that point wrk at it.
type target struct {
	name string
	args []string
	// beside, if set, starts what is to go on during each run.
	beside func() (stop func())
}

func aim(name, address string, headers ...string) target {
	t := target{name: name, args: []string{address}}
	for i := 0; i < len(headers); i += 2 {
		t.args = append(t.args, "-H", headers[i]+": "+headers[i+1])
	}
	return t
}

// wrk makes one run, in which every answer must be a success.
func (b bench) wrk(t target, connections int) string {
	if t.beside != nil {
		defer t.beside()()
	}
	report := b.Run(
		"",
		"wrk",
		append([]string{"-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", *seconds, "s"), "--latency"}, t.args...)...)
	if strings.Contains(report, "Non-2xx") || strings.Contains(report, "Socket errors") {
		b.Fatalf("%s was refused or failed:\n%s", t.name, report)
	}
	return report
}

func (b bench) figure(report, pattern string) string {
	match := regexp.MustCompile(pattern).FindStringSubmatch(report)
	if match == nil {
		b.Fatalf("no %s in:\n%s", pattern, report)
	}
	return match[1]
}

func (b bench) number(report, pattern string) float64 {
	value, err := strconv.ParseFloat(b.figure(report, pattern), 64)
	b.Must(err)
	return value
}

// compare prints each target's median rate, and the median and range of its
// share of the first target's rate in the same round.
func (b bench) compare(targets ...target) {
	rates, shares := make([][]float64, len(targets)), make([][]float64, len(targets))
	for _, t := range targets {
		b.wrk(t, 32) // to warm up
	}
	for round := range *rounds {
		for turn := range targets {
			i := (round + turn) % len(targets) // none is always first
			rates[i] = append(rates[i], b.number(b.wrk(targets[i], 32), `Requests/sec:\s+(\S+)`))
		}
		for i := range targets {
			shares[i] = append(shares[i], rates[i][round]/rates[0][round])
		}
	}
	for i, t := range targets {
		fmt.Printf(
			"  %-38s %7.0f req/s  %.2f  (%.2f to %.2f)\n",
			t.name,
			median(rates[i]),
			median(shares[i]),
			slices.Min(shares[i]),
			slices.Max(shares[i]),
		)
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func note(what, format string, args ...any) {
	fmt.Printf("  %-38s %s\n", what, fmt.Sprintf(format, args...))
}

// megabytes reads a line of a process's status: VmRSS now, or VmHWM at its peak.
func (b bench) megabytes(p *rig.Process, field string) float64 {
	return b.number(b.Read(fmt.Sprintf("/proc/%d/status", p.Process.Pid)), field+`:\s+(\d+)`) / 1024
}
