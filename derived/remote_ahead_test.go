package derived_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/check"
)

const roundTrip = 50 * time.Millisecond

// A remoteStep is an object that a build needs.
type remoteStep struct {
	name    string
	content []byte
}

// remoteSteps returns n steps whose content does not compress. One in fifty is too large for its record.
func remoteSteps(prefix string, n int) []remoteStep {
	steps := make([]remoteStep, n)
	for i := range steps {
		size := []int{0, 100, 4000, 9000}[i%4]
		if i%50 == 49 {
			size = len(remoteLarge)
		}
		steps[i] = newRemoteStep(fmt.Sprint(prefix, i), size)
	}
	return steps
}

func newRemoteStep(name string, size int) remoteStep {
	var seed [32]byte
	copy(seed[:], name)
	content := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(content)
	return remoteStep{name, content}
}

func sizeOf(steps []remoteStep) (n int) {
	for _, s := range steps {
		n += len(s.content)
	}
	return n
}

// runner returns a fresh machine that is set up as the command sets up the go command's cache.
func (f *fakeRemote) runner(t *testing.T) *remoteMachine {
	return newRemoteMachine(t, derived.Options{Remote: &tier.Link{Remote: f, Topics: []string{"test"}, Interchangeable: true}})
}

// run asks for each step in turn, saves those that are missing, and closes the cache.
func (m *remoteMachine) run(steps []remoteStep) (trips int, built []remoteStep) {
	m.t.Helper()
	start := time.Now()
	for _, s := range steps {
		h, err := m.Get(m.t.Context(), s.name, nil)
		if errors.Is(err, derived.ErrNotFound) {
			m.save(s.name, s.content)
			built = append(built, s)
			continue
		}
		check.OK(m.t, err)
		m.expectContent(h, s.name, s.content)
	}
	trips = int(time.Since(start) / roundTrip)
	m.close()
	return trips, built
}

func (m *remoteMachine) expectRun(steps []remoteStep, maxTrips int) {
	m.t.Helper()
	if trips, built := m.run(steps); trips > maxTrips || len(built) > 0 || len(m.log.Lines()) > 0 {
		m.t.Errorf("%d round trips, want at most %d; %d objects built; warnings %q", trips, maxTrips, len(built), m.log.Lines())
	}
}

func distantRemoteTest(t *testing.T, f func(t *testing.T, remote *fakeRemote)) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, _, _ *remoteMachine) {
		remote.setFault(remoteDelay(roundTrip))
		f(t, remote)
	})
}

func TestRemoteIsFetchedAheadAndInPacks(t *testing.T) {
	steps := remoteSteps("n", 200)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.runner(t).run(steps)
		remote.requests()
		remote.traffic()
		remote.runner(t).expectRun(steps, 6)
		down, up := remote.traffic()
		if requests := remote.requests(); len(requests) > 40 || down > sizeOf(steps)*11/10 || up > 0 {
			t.Errorf("%d bytes down for %d, %d up, and the requests %q", down, sizeOf(steps), up, requests)
		}
	})
}

// expectBuilt checks that GetOrBuild finds a step.
func (m *remoteMachine) expectBuilt(s remoteStep) {
	m.t.Helper()
	h, err := m.GetOrBuild(m.t.Context(), s.name, derived.SaveOptions{}, func(context.Context, string) error { return errors.New("built again") })
	check.OK(m.t, err)
	m.expectContent(h, s.name, s.content)
}

func TestBuildsAreFetchedAheadWithNoSetting(t *testing.T) {
	steps := remoteSteps("n", 200)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.machine(t).run(steps)
		m, start := remote.machine(t), time.Now()
		for _, s := range steps {
			m.expectBuilt(s)
		}
		if trips := time.Since(start) / roundTrip; trips > 14 {
			t.Errorf("%d round trips", trips)
		}
	})
}

func TestGetFindsLargeContentFetchedAhead(t *testing.T) {
	steps := remoteSteps("n", 20)
	for i := 10; i < len(steps); i++ {
		steps[i] = newRemoteStep(steps[i].name, len(remoteLarge))
	}
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.machine(t).run(steps)
		remote.machine(t).expectRun(steps, len(steps))
	})
}

func TestFetchingAheadDoesNotServeWhatHasBeenReplaced(t *testing.T) {
	steps := remoteSteps("n", 60)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		replace := func(name string, content []byte) {
			m := remote.machine(t)
			m.save(name, content)
			m.close()
		}
		remote.machine(t).run(steps)
		replace("n20", []byte("new"))
		reader := remote.machine(t)
		for _, s := range steps[:10] {
			reader.expectBuilt(s)
		}
		reader.expectBuilt(remoteStep{"n20", []byte("new")})

		check.OK(t, reader.Remove(reader.save("n21", []byte("mine")).ID))
		reader.expectBuilt(remoteStep{"n21", []byte("mine")})

		// Get sees a save at once, whether the content rides in the record or not.
		for name, content := range map[string][]byte{"n22": []byte("new"), "n49": remoteLarge} {
			replace(name, content)
			reader.expect(name, content)
		}

		replace("n23", []byte("new"))
		time.Sleep(5 * time.Second)
		reader.expectBuilt(remoteStep{"n23", []byte("new")})
	})
}

func TestALostOrDamagedHintCostsOnlyTimeAndIsMadeAgain(t *testing.T) {
	steps := remoteSteps("n", 60)
	for _, kind := range remoteCases("pack", "list", "root") {
		for name, damage := range map[string]func([]byte) []byte{
			"lost":    func([]byte) []byte { return nil },
			"cut":     func(b []byte) []byte { return b[:len(b)-1] },
			"altered": func(b []byte) []byte { b[len(b)/2]++; return b },
		} {
			t.Run(kind+" "+name, func(t *testing.T) {
				distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
					remote.runner(t).run(steps)
					remote.edit(kind, damage)
					remote.runner(t).expectRun(steps, len(steps)+4)
					remote.requests()
					remote.runner(t).expectRun(steps, 5)
					check.Equal(t, "packs are used again", slices.Contains(remote.requests(), "GET pack"), true)
				})
			})
		}
	}
}

func TestWhatIsFetchedAheadIsVerified(t *testing.T) {
	steps := remoteSteps("n", 60)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.runner(t).run(steps)
		var first []byte
		remote.edit("pack", func(b []byte) []byte { // a sound pack in the wrong place
			if first == nil {
				first = b
			}
			return first
		})
		remote.edit("content", func(b []byte) []byte { b[len(b)/2]++; return b })
		_, built := remote.runner(t).run(steps)
		check.Equal(t, "built", built, steps[49:50])
		remote.runner(t).expectRun(steps, len(steps))
	})
}

func TestFetchingAheadKeepsTheLimits(t *testing.T) {
	steps := remoteSteps("n", 200)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.runner(t).run(steps)
		remote.traffic()
		const limit = 100 << 10
		m := remote.runner(t)
		check.OK(t, m.SetLimits(derived.Limits{Bytes: limit}))
		for _, s := range steps[:8] {
			m.expect(s.name, s.content)
		}
		time.Sleep(time.Second)
		down, _ := remote.traffic()
		if stats := m.Stats(); stats.Objects != 8 || stats.Evictions != 0 || down > 2*limit {
			t.Errorf("downloaded %d bytes: %+v", down, stats)
		}
	})
}

func TestWhatTheCacheHoldsIsNotFetchedAhead(t *testing.T) {
	steps := remoteSteps("n", 200)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		m := remote.runner(t)
		m.run(steps[10:])
		remote.runner(t).run(steps)
		remote.traffic()
		m.open()
		m.expectRun(steps, 5)
		if down, _ := remote.traffic(); down > 2*sizeOf(steps[:10]) {
			t.Errorf("downloaded %d bytes for %d", down, sizeOf(steps[:10]))
		}
	})
}

func TestRemoteStaysQuickAndLeanOverManyCommits(t *testing.T) {
	steps, random := remoteSteps("n", 120), rand.New(rand.NewPCG(1, 2))
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.runner(t).run(steps)
		for commit := range 15 {
			for range 10 {
				i := random.IntN(len(steps))
				steps[i] = newRemoteStep(fmt.Sprint(commit, "/", i), len(steps[i].content))
			}
			remote.traffic()
			_, built := remote.runner(t).run(steps)
			if _, up := remote.traffic(); len(built) > 10 || up > 2*sizeOf(built)+100<<10 {
				t.Errorf("commit %d built %d objects of %d bytes, and uploaded %d", commit, len(built), sizeOf(built), up)
			}
		}
		remote.runner(t).expectRun(steps, 6)
		if down, _ := remote.traffic(); down > sizeOf(steps)*5/4 {
			t.Errorf("downloaded %d bytes for %d", down, sizeOf(steps))
		}
	})
}

func TestBuildsThatEndTogetherAllLeaveTheirLists(t *testing.T) {
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		var jobs sync.WaitGroup
		for job := range 4 {
			m := remote.runner(t)
			jobs.Go(func() { m.run(remoteSteps(fmt.Sprint(job, "/"), 40)) })
		}
		jobs.Wait()
		for job := range 4 {
			remote.runner(t).expectRun(remoteSteps(fmt.Sprint(job, "/"), 40), 8)
		}
	})
}

func TestAFetchOfSomethingNewWaitsOnlyIfTheListsHaveProvedIncomplete(t *testing.T) {
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		steps := remoteSteps("listed", 20)
		remote.runner(t).run(steps)
		remote.runner(t).run(remoteSteps("unlisted", 3)) // too few for a list
		m := remote.runner(t)
		m.expect("absent", nil)
		time.Sleep(time.Second)
		get := func(name string) (found bool, took time.Duration) {
			start := time.Now()
			h, err := m.Get(tier.WithExpectation(t.Context(), tier.LikelyNew), name, nil)
			return err == nil && h.Close() == nil, time.Since(start)
		}
		for _, tc := range []struct {
			name  string
			found bool
			took  time.Duration
		}{
			{"new", false, 0},
			{"listed1", true, 0},
			{"unlisted0", false, 0}, // the one wrong guess
			{"unlisted1", true, roundTrip},
			{"newer", false, roundTrip},
		} {
			if found, took := get(tc.name); found != tc.found || took != tc.took {
				t.Errorf("%s: found %t in %v, want %t in %v", tc.name, found, took, tc.found, tc.took)
			}
			time.Sleep(time.Second)
		}
	})
}

func TestAnEmptyCacheGetsItsFirstPacksWithTheList(t *testing.T) {
	steps := remoteSteps("n", 40)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.runner(t).run(steps)
		remote.runner(t).expectRun(steps, 2)
	})
}

func TestWhatIsFetchedAheadIsSavedAheadAndCountedWhenItIsUsed(t *testing.T) {
	steps := remoteSteps("n", 60)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.runner(t).run(steps)
		m := remote.runner(t)
		m.expect(steps[0].name, steps[0].content)
		time.Sleep(time.Second)
		check.Equal(t, "objects and hits", []int64{m.Stats().Objects, m.Stats().RemoteHits}, []int64{60, 1})
		remote.traffic()
		m.expectRun(steps[:30], 0)
		m.open()
		down, up := remote.traffic()
		check.Equal(t, "hits, and bytes", []int64{m.Stats().RemoteHits, int64(down + up)}, []int64{30, 0})
	})
}

func TestFetchingAheadGoesOnWhenItsMemoryHasBeenFull(t *testing.T) {
	steps := make([]remoteStep, 100)
	for i := range steps {
		steps[i] = newRemoteStep(fmt.Sprint("n", i), 66<<10)
	}
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.runner(t).run(steps)
		m := remote.runner(t)
		check.OK(t, m.SetLimits(derived.Limits{Bytes: 1 << 20}))
		m.expectRun(steps, len(steps)/8)
	})
}

func TestAStreamThatHangsCostsFetchingAheadASecond(t *testing.T) {
	steps := remoteSteps("n", 200)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		remote.runner(t).run(steps)
		hang := remoteOn("GET pack", remoteOnce(remoteDelay(time.Hour)))
		remote.setFault(func(c remoteCall) bool { return hang(c) || remoteDelay(roundTrip)(c) })
		remote.runner(t).expectRun(steps, int(time.Second/roundTrip)+6)
	})
}

// "go vet" looks for hundreds of outputs that it never makes.
func TestMissesThatEveryBuildRepeatsAreFetchedAhead(t *testing.T) {
	steps := remoteSteps("n", 40)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		lookForAll := func(m *remoteMachine, except int, content []byte) (trips int) {
			start := time.Now()
			for i := range 40 {
				m.expect(fmt.Sprint("absent", i), map[int][]byte{except: content}[i])
			}
			trips = int(time.Since(start) / roundTrip)
			m.run(steps)
			return trips
		}
		lookForAll(remote.runner(t), 0, nil)
		late := remote.runner(t)
		late.save("absent20", []byte("there after all"))
		late.close()
		if trips := lookForAll(remote.runner(t), 20, []byte("there after all")); trips > 4 {
			t.Errorf("%d round trips", trips)
		}
	})
}

func TestAWarmWriterMakesLostHintsAgain(t *testing.T) {
	steps := remoteSteps("n", 60)
	for _, kinds := range remoteCases("pack list root", "list", "pack record", "pack list root record content") {
		t.Run(kinds, func(t *testing.T) {
			distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
				warm := remote.runner(t)
				warm.run(steps)
				for kind := range strings.FieldsSeq(kinds) {
					remote.edit(kind, func([]byte) []byte { return nil })
				}
				for _, wantUploads := range []bool{true, false} {
					remote.traffic()
					warm.open()
					warm.expectRun(steps, 0)
					_, up := remote.traffic()
					check.Equal(t, "uploads", up > 0, wantUploads)
				}
				remote.requests()
				remote.runner(t).expectRun(steps, 4)
				if requests := remote.requests(); len(requests) > 20 {
					t.Errorf("packs are not used: %q", requests)
				}
			})
		})
	}
}

func TestACheapObjectIsNotAskedFor(t *testing.T) {
	steps := remoteSteps("n", 20)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		for _, tc := range []struct {
			expected tier.Expectation
			listed   bool // whether the topic has a list
			took     time.Duration
		}{{tier.Cheap, false, 0}, {tier.ProbablyCheap, false, roundTrip}, {tier.ProbablyCheap, true, 0}} {
			if tc.listed {
				remote.runner(t).run(steps)
			}
			m := remote.runner(t)
			m.expect("absent", nil)
			time.Sleep(time.Second)
			start := time.Now()
			_, err := m.Get(tier.WithExpectation(t.Context(), tc.expected), "new", nil)
			check.Is(t, err, derived.ErrNotFound)
			check.Equal(t, fmt.Sprint("time of ", tc), time.Since(start), tc.took)
		}
	})
}

func TestWhatIsOfUseOnOneMachineIsSharedOnlyByTheFirstBuild(t *testing.T) {
	steps := remoteSteps("n", 20)
	distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
		isLocal := func(content *io.SectionReader) bool { return content.Size() == 77 }
		for commit := range 2 {
			link := &tier.Link{Remote: remote, Topics: []string{"test"}, Interchangeable: true, IsLocal: isLocal}
			m := newRemoteMachine(t, derived.Options{Remote: link})
			build := append(slices.Clone(steps), newRemoteStep(fmt.Sprint("index", commit), 77), newRemoteStep(fmt.Sprint("new", commit), 100))
			for range 2 { // the second time, all are hits that could be put back
				m.run(build)
				check.Equal(t, "records and losses", []int{remote.count("record"), int(link.Traffic().Lost)}, []int{len(steps) + 2 + commit, 0})
				m.open()
			}
		}
	})
}

func TestAListThatCannotBeReadForAMomentIsStillFollowed(t *testing.T) {
	steps := remoteSteps("n", 150)
	for _, outage := range []time.Duration{time.Second / 2, 2 * time.Second} {
		distantRemoteTest(t, func(t *testing.T, remote *fakeRemote) {
			remote.runner(t).run(steps)
			fail := remoteFor(outage, remoteOn("GET list", remoteStatus(500)))
			remote.setFault(func(c remoteCall) bool { return remoteDelay(roundTrip)(c) || fail(c) })
			remote.runner(t).expectRun(steps, int(outage/roundTrip)+20)
		})
	}
}
