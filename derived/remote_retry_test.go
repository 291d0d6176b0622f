package derived_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
)

// remoteFor limits a fault to the time d from now.
func remoteFor(d time.Duration, fault remoteFault) remoteFault {
	end := time.Now().Add(d)
	return func(c remoteCall) bool { return time.Now().Before(end) && fault(c) }
}

// remoteOnce limits a fault to one request.
func remoteOnce(fault remoteFault) remoteFault {
	var done atomic.Bool
	return func(c remoteCall) bool { return !done.Swap(true) && fault(c) }
}

func remoteRetryAfter(status int, value func() string) remoteFault {
	return func(c remoteCall) bool {
		c.ResponseWriter.Header().Set("Retry-After", value())
		return remoteStatus(status)(c)
	}
}

// remoteOnBad limits a fault to the records of names with "bad" in them.
func remoteOnBad(fault remoteFault) remoteFault {
	return func(c remoteCall) bool {
		return c.kind() == "record" && bytes.Contains(c.stream, []byte("bad")) && fault(c)
	}
}

func inOneSecond() string { return "1" }

// saveMany saves n small objects, each with its name as its content.
func (m *remoteMachine) saveMany(prefix string, n int) {
	m.t.Helper()
	for i := range n {
		m.save(prefix+strconv.Itoa(i), []byte(prefix+strconv.Itoa(i)))
	}
}

func (m *remoteMachine) expectMany(prefix string, n int) {
	m.t.Helper()
	for i := range n {
		m.expect(prefix+strconv.Itoa(i), []byte(prefix+strconv.Itoa(i)))
	}
}

func TestRemoteGetsEveryUploadThroughAPassingFault(t *testing.T) {
	const saves = 80
	date := func() string { return time.Now().Add(2 * time.Second).UTC().Format(http.TimeFormat) }
	for name, tc := range map[string]struct {
		fault       remoteFault
		lasts, idle time.Duration // idle passes before Close
	}{
		"429":                    {fault: remoteRetryAfter(429, inOneSecond), lasts: time.Second},
		"429 for long":           {fault: remoteRetryAfter(429, inOneSecond), lasts: 20 * time.Second},
		"429 with no time":       {fault: remoteStatus(429), lasts: 8 * time.Second},
		"503 with a date":        {fault: remoteRetryAfter(503, date), lasts: 8 * time.Second},
		"502":                    {fault: remoteStatus(502), lasts: 3 * time.Second},
		"408":                    {fault: remoteStatus(408), lasts: time.Second},
		"reset":                  {fault: remoteHangUp, lasts: time.Second},
		"outage":                 {fault: remoteStatus(500), lasts: time.Minute, idle: 2 * time.Minute},
		"outage, closed resting": {fault: remoteStatus(500), lasts: 6 * time.Second, idle: 7 * time.Second},
		"stall":                  {fault: remoteDelay(time.Hour), lasts: 5 * time.Second, idle: 12 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
				remote.setFault(remoteFor(tc.lasts, remoteOn("PUT", tc.fault)))
				a.saveMany("n", saves)
				time.Sleep(tc.idle)
				a.restart()
				check.Equal(t, "records", remote.count("record"), saves)
				check.Equal(t, "uploads and errors", []int64{a.Stats().RemoteUploads, a.Stats().RemoteErrors}, []int64{saves, 0})
			})
		})
	}
}

func TestRemoteIsNotAskedSoonerThanItSaid(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		remote.setFault(remoteFor(time.Second, remoteRetryAfter(429, func() string { return "7" })))
		a.save("first", nil)
		synctest.Wait()
		remote.requests()
		a.save("second", nil)
		time.Sleep(7*time.Second - time.Nanosecond)
		remote.expectRequests(t)
		time.Sleep(time.Nanosecond)
		remote.expectRequests(t, "PUT record", "PUT record")
	})
}

func TestRemoteThatTakesFewUploadsAtOnceGetsThemAll(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		var running atomic.Int64
		remote.setFault(remoteOn("PUT", func(c remoteCall) bool {
			defer running.Add(-1)
			if running.Add(1) > 6 {
				return remoteRetryAfter(429, inOneSecond)(c)
			}
			return remoteDelay(50 * time.Millisecond)(c)
		}))
		a.saveMany("n", 120)
		a.close()
		check.Equal(t, "records", remote.count("record"), 120)
	})
}

func TestRemoteThatRefusesSomeUploadsGetsTheOthers(t *testing.T) {
	const bad, good = 70, 20
	for _, status := range []int{400, 403, 409, 500, 507} {
		t.Run(strconv.Itoa(status), func(t *testing.T) {
			remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
				remote.setFault(remoteOnBad(remoteStatus(status)))
				a.saveMany("bad", bad)
				time.Sleep(6 * time.Second)
				a.saveMany("good", good)
				a.restart()
				a.expectFaults(bad, strconv.Itoa(status))
				b.expectMany("good", good)
			})
		})
	}
}

func TestRemoteFetchSurvivesAPassingFault(t *testing.T) {
	cutOff := remoteBody(func(c remoteCall, half []byte) { c.send(half, len(c.stream)) })
	for _, kind := range remoteCases("content", "record") {
		for name, fault := range map[string]remoteFault{
			"429": remoteRetryAfter(429, inOneSecond), "500": remoteStatus(500), "reset": remoteHangUp, "cut off": cutOff,
		} {
			t.Run(kind+" "+name, func(t *testing.T) {
				remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
					a.save("n", remoteLarge)
					a.close()
					remote.setFault(remoteFor(time.Second, remoteOn("GET "+kind, fault)))
					b.expect("n", remoteLarge)
					check.Equal(t, "warnings", b.log.Lines(), nil)
				})
			})
		}
	}
}

func TestRemoteThatIsSlowToStartIsUsed(t *testing.T) {
	const callers = 16
	for _, tc := range []struct{ start, timeout time.Duration }{{2 * time.Second, 0}, {8 * time.Second, 10 * time.Second}} {
		remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
			a.saveMany("n", callers)
			a.close()
			b := newRemoteMachine(t, derived.Options{Remote: remote, RemoteTimeout: tc.timeout})
			remote.setFault(remoteFor(tc.start, remoteDelay(tc.start)))
			var wide sync.WaitGroup
			for i := range callers {
				wide.Go(func() { b.expect(fmt.Sprint("n", i), fmt.Append(nil, "n", i)) })
			}
			wide.Wait()
			b.expect("absent", nil)
			check.Equal(t, "skipped", b.Stats().RemoteSkipped, 0)
			check.Equal(t, "warnings", b.log.Lines(), nil)
		})
	}
}

func TestRemoteThatAnswersLateIsUsedFromThen(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.save("n", []byte("shared"))
		a.close()
		remote.setFault(remoteFor(4*time.Second, remoteDelay(4*time.Second)))
		b.expect("n", nil)
		b.save("mine", nil)
		time.Sleep(5 * time.Second)
		b.expect("n", []byte("shared"))
		b.restart()
		check.Equal(t, "records", remote.count("record"), 2)
		b.expect("absent", nil)
		check.Equal(t, "skipped", b.Stats().RemoteSkipped, 0)
	})
}

func TestRemoteThatNeverAnswersIsWaitedForOnce(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		remote.setFault(remoteDelay(time.Hour))
		start := time.Now()
		for i := range 20 {
			a.build(strconv.Itoa(i), []byte{1})
			time.Sleep(10 * time.Second)
		}
		a.close()
		check.Equal(t, "time lost", time.Since(start)-200*time.Second, 3*time.Second)
	})
}

func TestCloseContextEndsTheWaitForUploads(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		remote.setFault(remoteDelay(2 * time.Second))
		a.saveMany("n", 3)
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		start := time.Now()
		check.OK(t, a.CloseContext(ctx))
		check.Equal(t, "wait", time.Since(start), time.Second)
		a.open()
		a.expectFaults(3, "closed")
	})
}

func TestNegativeRemoteTimeoutIsRefused(t *testing.T) {
	_, err := derived.Open(t.TempDir(), derived.Options{RemoteTimeout: -1})
	check.Is(t, err, derived.ErrInvalid)
}

func TestRemoteGetsBackWhatAWriterUses(t *testing.T) {
	const objects = 100
	lose := func([]byte) []byte { return nil }
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		use := func() (requests []string) {
			remote.requests()
			a.expectMany("n", objects)
			a.expect("large", remoteLarge)
			a.restart()
			check.Equal(t, "records and content", []int{remote.count("record"), remote.count("content")}, []int{objects + 1, 1})
			return remote.requests()
		}
		a.opts.Remote = nil
		a.restart()
		a.saveMany("n", objects)
		a.save("large", remoteLarge)
		a.save("unused", nil)
		a.opts.Remote = remote
		a.restart()
		use() // the remote is new

		if requests := use(); len(requests) > objects+2 || slices.ContainsFunc(requests, func(r string) bool { return r[:4] != "HEAD" }) {
			t.Errorf("with nothing lost: %q", requests)
		}
		remote.edit("record", lose)
		remote.edit("content", lose)
		use()

		remote.edit("content", lose)
		remote.edit("record", func(b []byte) []byte {
			if bytes.Contains(b, []byte("n77")) {
				return nil
			}
			return b
		})
		uploads := slices.DeleteFunc(use(), func(r string) bool { return r != "PUT record" && r != "PUT content" })
		check.Equal(t, "uploads", slices.Sorted(slices.Values(uploads)), []string{"PUT content", "PUT record", "PUT record"})
	})
}

func TestPuttingBackDoesNotReplaceANewerObject(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.save("n", []byte("old"))
		a.restart()
		b.save("n", []byte("new"))
		b.close()
		a.expect("n", []byte("old"))
		a.close()
		remote.machine(t).expect("n", []byte("new"))
	})
}

func TestLocalHitsWaitOnceForASilentRemote(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		a.save("n", []byte("1"))
		a.restart()
		remote.setFault(remoteDelay(time.Hour))
		start := time.Now()
		for range 10 {
			a.restart()
			a.expect("n", []byte("1"))
		}
		a.close()
		check.Equal(t, "time for ten processes", time.Since(start), 3*time.Second)
	})
}

func TestChecksThatSucceedDoNotHideAnOutageOfUploads(t *testing.T) {
	const objects = 30
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		a.saveMany("old", objects)
		a.restart()
		time.Sleep(time.Hour)
		remote.setFault(remoteFor(objects*time.Second/2, remoteOn("PUT", remoteStatus(500))))
		a.save("new", nil)
		for i := range objects {
			a.expect(fmt.Sprint("old", i), fmt.Append(nil, "old", i))
			time.Sleep(time.Second / 2)
		}
		a.close()
		check.Equal(t, "records", remote.count("record"), objects+1)
	})
}

func TestUploadsThatAlwaysFailHoldUpNoOthers(t *testing.T) {
	for _, fault := range []remoteFault{remoteStatus(500), remoteHangUp} {
		remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
			remote.setFault(remoteOnBad(fault))
			a.save("bad", nil)
			time.Sleep(6 * time.Second)
			a.save("prompt", nil)
			synctest.Wait()
			check.Equal(t, "records at once", remote.count("record"), 1)

			a.saveMany("bad", 10)
			time.Sleep(6 * time.Second)
			a.save("bad again", nil)
			a.saveMany("good", 10)
			a.close()
			check.Equal(t, "records", remote.count("record"), 11)
		})
	}
}

// A remoteHandshake takes two seconds before each call.
type remoteHandshake struct{ derived.Remote }

func (r remoteHandshake) Has(ctx context.Context, key string) (bool, error) {
	time.Sleep(2 * time.Second)
	return r.Remote.Has(ctx, key)
}

func (r remoteHandshake) Put(ctx context.Context, key string, body *io.SectionReader) error {
	time.Sleep(2 * time.Second)
	return r.Remote.Put(ctx, key, body)
}

func TestAShortProcessUploadsAndPutsBackThroughASlowHandshake(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, _, _ *remoteMachine) {
		remote.setFault(remoteOn("PUT", remoteDelay(1200*time.Millisecond)))
		m := newRemoteMachine(t, derived.Options{Remote: remoteHandshake{remote}})
		m.save("n", []byte("1"))
		m.restart()
		check.Equal(t, "saved", remote.count("record"), 1)
		remote.edit("record", func([]byte) []byte { return nil })
		m.expect("n", []byte("1"))
		m.close()
		check.Equal(t, "put back", remote.count("record"), 1)
	})
}

func TestARemoteThatTakesNoUploadsIsNotSentEveryHit(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		remote.setFault(remoteOn("PUT", remoteStatus(http.StatusForbidden)))
		a.saveMany("n", 40)
		a.restart()
		remote.requests()
		for range 2 {
			for i := range 40 {
				a.expect(fmt.Sprint("n", i), fmt.Append(nil, "n", i))
				synctest.Wait()
			}
			a.restart()
		}
		check.Equal(t, "requests", len(remote.requests()), 2*16)
	})
}

func TestChecksOfWhatWasThereLatelyHoldUpCloseOnlyBriefly(t *testing.T) {
	const objects = 200
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		a.saveMany("n", objects)
		a.restart()
		remote.setFault(remoteDelay(300 * time.Millisecond))
		a.expectMany("n", objects)
		start := time.Now()
		a.restart()
		check.Equal(t, "Close with nothing lost", time.Since(start), 300*time.Millisecond)

		remote.edit("record", func([]byte) []byte { return nil })
		a.expectMany("n", objects)
		a.close()
		check.Equal(t, "records after a loss", remote.count("record"), objects)
	})
}

func TestALargeObjectInItsRecordIsCheckedWithoutBeingSent(t *testing.T) {
	content := bytes.Repeat([]byte("text "), 100_000)
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		a.save("n", content)
		a.restart()
		remote.requests()
		a.expect("n", content)
		a.close()
		remote.expectRequests(t, "HEAD record", "HEAD absent", "GET record")
	})
}

func TestPuttingBackMendsAHistoryAndKeepsItsOrder(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		revisions := []derived.Attrs{{"rev": "1"}, {"rev": "2"}}
		for _, attrs := range revisions {
			check.Must(a.Save(t.Context(), "deps", strings.NewReader(attrs["rev"]), derived.SaveOptions{Attrs: attrs}))
			time.Sleep(time.Second)
		}
		a.restart()
		for _, kind := range []string{"history", "record"} {
			remote.edit(kind, func([]byte) []byte { return nil })
			for _, attrs := range slices.Backward(revisions) {
				check.OK(t, check.Must(a.Get(t.Context(), "deps", attrs)).Close())
			}
			a.restart()
			m := remote.machine(t)
			m.expectContent(check.Must(m.GetLatest(t.Context(), "deps", nil)), "deps", []byte("2"))
		}
	})
}

func TestOneRequestThatHangsCostsNoObject(t *testing.T) {
	for _, request := range remoteCases("PUT content", "HEAD", "PUT record", "GET record", "GET content") {
		t.Run(request, func(t *testing.T) {
			remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
				remote.setFault(remoteOn(request, remoteOnce(remoteDelay(time.Hour))))
				content := remoteLarge
				if request == "PUT record" {
					content = []byte("small")
				}
				a.save("n", content)
				a.close()
				b.expect("n", content)
				check.Equal(t, "warnings", append(a.log.Lines(), b.log.Lines()...), nil)
			})
		})
	}
}

func TestOneStreamThatStallsCostsOnlyItsObject(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.save("n", remoteLarge)
		a.saveMany("other", 2)
		a.close()
		remote.setFault(remoteOn("GET content", remoteTrickle(1)))
		b.expect("n", nil)
		b.expectMany("other", 1)
		b.restart()
		b.expectMany("other", 2)
	})
}

func TestARemoteThatStallsForAWhileIsUsedAsSoonAsItAnswers(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.saveMany("n", 2)
		a.close()
		b.expectMany("n", 1)
		remote.setFault(remoteFor(7*time.Second, remoteDelay(time.Hour)))
		b.expect("n1", nil)
		time.Sleep(2 * time.Second)
		b.restart()
		b.expectMany("n", 2)
	})
}

func TestALongerTimeoutDisregardsTheStallOfAShorterOne(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.saveMany("n", 1)
		a.close()
		remote.setFault(remoteDelay(4 * time.Second))
		b.expect("n0", nil)
		b.opts.RemoteTimeout = 30 * time.Second
		b.restart()
		b.expectMany("n", 1)
	})
}

func TestADeadlineForCloseIsUsedToOutlastAnOutage(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		remote.setFault(remoteFor(20*time.Second, remoteOn("PUT", remoteStatus(502))))
		a.saveMany("n", 10)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		check.OK(t, a.CloseContext(ctx))
		check.Equal(t, "records", remote.count("record"), 10)
	})
}

func TestOneUploadThatNeverArrivesDoesNotCostTheList(t *testing.T) {
	for _, fault := range []remoteFault{remoteRetryAfter(429, inOneSecond), remoteDelay(time.Hour), remoteStatus(500)} {
		remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
			remote.setFault(remoteOnBad(fault))
			a.save("bad", nil)
			a.saveMany("good", 20)
			a.close()
			check.Equal(t, "records and lists", []int{remote.count("record"), remote.count("list")}, []int{20, 1})
		})
	}
}

// A store commits what it has received, even if the client has hung up.
func TestASlowUploadIsNotOvertakenByTheNextSave(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		remote.setFault(remoteOnce(func(remoteCall) bool {
			time.Sleep(2500 * time.Millisecond)
			return false
		}))
		a.save("n", []byte("old"))
		synctest.Wait()
		a.save("n", []byte("new"))
		a.close()
		time.Sleep(time.Minute)
		b.expect("n", []byte("new"))
	})
}

func TestOnlyOneProcessTriesToOutlastAFaultThatStays(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		remote.setFault(remoteStatus(502))
		start := time.Now()
		for range 10 {
			a.expect("n", nil)
			a.restart()
		}
		check.Equal(t, "time", time.Since(start), 1250*time.Millisecond+9*150*time.Millisecond)
	})
}
