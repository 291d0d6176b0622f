package main

import (
	"cmp"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"sync"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/errgroup"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/memcache"
)

// sizes are the caches' sizes, in percent of a trace's distinct keys.
var sizes = [...]int{1, 5, 10, 25}

// A curve has a hit ratio for each size.
type curve [len(sizes)]float64

func (c curve) mean() (mean float64) {
	for _, ratio := range c {
		mean += ratio / float64(len(c))
	}
	return mean
}

// A policy returns its percentage of hits with room for so many entries.
type policy struct {
	name   string
	replay func(t *trace, entries int) float64
}

// A study has a curve for each trace and policy. Larder is the first policy and
// otter the second.
type study struct {
	traces   []*trace
	policies []policy
	curves   [][]curve
}

func runStudy(traces []*trace, policies []policy) *study {
	s := &study{traces, policies, make([][]curve, len(traces))}
	var g errgroup.Group
	g.SetLimit(runtime.GOMAXPROCS(0))
	for i, t := range traces {
		s.curves[i] = make([]curve, len(policies))
		for j, p := range policies {
			for k, size := range sizes {
				g.Go(func() error {
					s.curves[i][j][k] = p.replay(t, max(1, t.distinct*size/100))
					return nil
				})
			}
		}
	}
	harness.Check(g.Wait())
	return s
}

// means returns each policy's curve, averaged over the traces.
func (s *study) means() []curve {
	means := make([]curve, len(s.policies))
	for _, curves := range s.curves {
		for j, c := range curves {
			for k, ratio := range c {
				means[j][k] += ratio / float64(len(s.traces))
			}
		}
	}
	return means
}

func (s *study) meanContenders() []harness.Contender { return s.contenders(s.means()) }

// contenders takes a curve for each policy.
func (s *study) contenders(curves []curve) []harness.Contender {
	var contenders []harness.Contender
	for j, c := range curves {
		contenders = append(contenders, harness.Contender{Name: s.policies[j].name, Measure: c.mean})
	}
	return contenders
}

// worstContenders compares larder and otter on the trace where larder leads least.
func (s *study) worstContenders() []harness.Contender {
	lead := func(curves []curve) float64 { return curves[0].mean() - curves[1].mean() }
	worst := slices.MinFunc(s.curves, func(a, b []curve) int { return cmp.Compare(lead(a), lead(b)) })
	t := s.traces[slices.IndexFunc(s.curves, func(c []curve) bool { return lead(c) == lead(worst) })]
	return []harness.Contender{{Name: "larder on " + t.name, Measure: worst[0].mean}, {Name: "otter", Measure: worst[1].mean}}
}

func hitRatioRows(dir string, plot *string) []harness.Row {
	names := traceNames(dir)
	traces := sync.OnceValue(func() []*trace { return readTraces(dir, names) })
	equal := sync.OnceValue(func() *study {
		s := runStudy(traces(), equalCostPolicies())
		harness.Check(os.WriteFile(cmp.Or(*plot, defaultPlotPath()), drawPlot(s), 0o666))
		return s
	})
	unequal := sync.OnceValue(func() *study {
		return runStudy(traces(), []policy{{"larder", replayLarderWithCosts}, {"otter", replayOtterWithCosts}})
	})
	row := func(name, goal string, s func() *study, view func(*study) []harness.Contender) harness.Row {
		return harness.Row{
			Name: name, Unit: "%", MoreIsBetter: true, Goal: goal, Rounds: 1,
			Prepare: func(string) []harness.Contender { return view(s()) },
		}
	}
	rows := []harness.Row{
		row("Hit ratio, mean", "1.7 points above otter", equal, (*study).meanContenders),
		row("Hit ratio, worst trace against otter", "within 2 points", equal, (*study).worstContenders),
		row("Unequal costs, mean hit ratio", "above otter", unequal, (*study).meanContenders),
		row("Unequal costs, worst trace against otter", "none", unequal, (*study).worstContenders),
	}
	for i, name := range names {
		rows = append(rows, row("Hit ratio on "+name, "within 2 points of otter", equal,
			func(s *study) []harness.Contender { return s.contenders(s.curves[i]) }))
	}
	return rows
}

// inline makes otter evict before a set returns, so that it keeps to its size.
func inline(work func()) { work() }

func newInlineOtter(opts otter.Options[uint64, uint64]) cache[uint64] {
	opts.Executor = inline
	c := newOtter(&opts)
	c.wait = func() {}
	return c
}

func equalCostPolicies() []policy {
	all := makers[uint64](0)
	all[1].make = func(n int) cache[uint64] { return newInlineOtter(otter.Options[uint64, uint64]{MaximumSize: n}) }
	var policies []policy
	for _, m := range all {
		policies = append(policies, policy{m.name, func(t *trace, n int) float64 { return t.replay(m.make(n)) }})
	}
	return append(policies, policy{"Belady's optimum", (*trace).optimum})
}

// The traces have no sizes, so each key is given a cost from 1 to 256, uniform
// in its logarithm and unrelated to its popularity.
const meanCost = 45

var costs = func() (costs [1024]uint32) {
	for i, rank := range rand.New(rand.NewPCG(5, 6)).Perm(len(costs)) {
		costs[i] = uint32(math.Pow(256, float64(rank)/float64(len(costs))))
	}
	return costs
}()

func costOf(k, _ uint64) uint32 { return costs[intKey(k)>>54] }

func replayLarderWithCosts(t *trace, entries int) float64 {
	c, weighed := openLarder(memcache.Options[uint64, uint64]{MaxCost: int64(entries) * meanCost})
	weighed.set = func(k, v uint64) { harness.Check(c.Set(k, v, int64(costOf(k, v)))) }
	return t.replay(weighed)
}

func replayOtterWithCosts(t *trace, entries int) float64 {
	return t.replay(newInlineOtter(otter.Options[uint64, uint64]{MaximumWeight: uint64(entries) * meanCost, Weigher: costOf}))
}
