package derived_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
)

func remoteStatus(status int) remoteFault {
	return func(c remoteCall) bool {
		http.Error(c.ResponseWriter, c.Request.Header.Get("Authorization"), status)
		return true
	}
}

// remoteOn limits a fault to the requests that are logged with the given text.
func remoteOn(text string, fault remoteFault) remoteFault {
	return func(c remoteCall) bool { return strings.Contains(c.Method+" "+c.kind(), text) && fault(c) }
}

func remoteHangUp(remoteCall) bool { panic(http.ErrAbortHandler) }

// remoteBody answers with what send makes of the stored stream.
func remoteBody(send func(c remoteCall, half []byte)) remoteFault {
	return func(c remoteCall) bool {
		send(c, c.stream[:len(c.stream)/2:len(c.stream)/2])
		return true
	}
}

// remoteTrickle sends chunk bytes a second.
func remoteTrickle(chunk int) remoteFault {
	return remoteBody(func(c remoteCall, _ []byte) {
		c.send(nil, len(c.stream))
		for b := c.stream; len(b) > 0 && !remoteDelay(time.Second)(c); b = b[min(chunk, len(b)):] {
			c.more(b[:min(chunk, len(b))])
		}
	})
}

func (m *remoteMachine) expectFaults(n int64, cause string) {
	m.t.Helper()
	lines := m.log.Lines()
	if len(lines) != 1 || !strings.Contains(lines[0], "level=WARN") || !strings.Contains(lines[0], cause) ||
		strings.Contains(lines[0], remoteToken) {
		m.t.Errorf("want one warning, with %q and no credentials; got %q", cause, lines)
	}
	if got := m.Stats().RemoteErrors; got != n {
		m.t.Errorf("RemoteErrors = %d, want %d", got, n)
	}
}

// remoteCases returns all, or under the race detector the first: the others run
// the same goroutines.
func remoteCases(all ...string) []string {
	if race.Enabled {
		return all[:1]
	}
	return all
}

func TestRemoteFaultIsAMiss(t *testing.T) {
	type test struct {
		fault remoteFault
		cause string
	}
	tests := map[string]test{"lost content": {remoteOn("content", remoteStatus(http.StatusNotFound)), "does not have it"}}
	for _, kind := range remoteCases("content", "record") {
		for name, tc := range map[string]test{
			"hangs up": {remoteHangUp, "EOF"},
			"silent":   {remoteDelay(time.Hour), "too slow"},
			"trickles": {remoteTrickle(1), "too slow"},
			"403":      {remoteStatus(403), "403"},
			"413":      {remoteStatus(413), "413"},
			"500":      {remoteStatus(500), "500"},
			"503":      {remoteStatus(503), "503"},
			"web page": {remoteStatus(200), kind},
			"stalls": {remoteBody(func(c remoteCall, half []byte) {
				c.send(half, len(c.stream))
				<-c.Context().Done()
			}), "too slow"},
			"cut off": {remoteBody(func(c remoteCall, half []byte) { c.send(half, len(c.stream)) }), "EOF"},
			"short":   {remoteBody(func(c remoteCall, half []byte) { c.send(half, len(half)) }), kind},
			"empty":   {remoteBody(func(c remoteCall, _ []byte) { c.send(nil, 0) }), kind},
			"altered": {remoteBody(func(c remoteCall, half []byte) {
				c.more(append(append(half, ^c.stream[len(half)]), c.stream[len(half)+1:]...))
			}), map[string]string{"record": "checksum", "content": "digest"}[kind]},
			"endless": {remoteBody(func(c remoteCall, _ []byte) {
				for c.more(c.stream); c.Context().Err() == nil; {
					c.more(remoteLarge)
				}
			}), kind},
		} {
			tests[kind+" "+name] = test{remoteOn("GET "+kind, tc.fault), tc.cause}
		}
	}
	for name, tc := range tests {
		t.Run(name, func(t *testing.T) {
			remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
				a.save("n", remoteLarge)
				a.close()
				remote.setFault(tc.fault)
				start := time.Now()
				b.expect("n", nil)
				b.expectFaults(1, tc.cause)
				if n := b.Stats().Objects; n != 0 {
					t.Errorf("the failed fetch left %d objects", n)
				}
				b.build("n", []byte("rebuilt"))
				b.close()
				if took := time.Since(start); took > 8*time.Second || len(b.log.Lines()) != 1 {
					t.Errorf("the fault cost %v and these warnings: %q", took, b.log.Lines())
				}
			})
		})
	}
}

// build checks that GetOrBuild builds name, as content.
func (m *remoteMachine) build(name string, content []byte) {
	m.t.Helper()
	h, err := m.GetOrBuild(m.t.Context(), name, derived.SaveOptions{}, func(_ context.Context, path string) error {
		return os.WriteFile(path, content, 0o644)
	})
	check.OK(m.t, err)
	check.OK(m.t, h.Close())
	m.expect(name, content)
}

func TestRemoteAnswersWithAnotherObject(t *testing.T) {
	for kind, cause := range map[string]string{"record": "another name", "content": "digest"} {
		remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
			a.save("other", remoteNoise(len(remoteLarge) + 1)[1:])
			synctest.Wait()
			var other []byte
			remote.edit(kind, func(b []byte) []byte { other = b; return b })
			a.save("n", remoteLarge)
			a.close()
			remote.edit(kind, func([]byte) []byte { return other })
			b.expect("n", nil)
			b.expectFaults(1, cause)
		})
	}
}

func TestRemoteDamageHealsWithTheNextSave(t *testing.T) {
	for _, kind := range remoteCases("content", "record") {
		for _, damage := range []func([]byte) []byte{
			func([]byte) []byte { return nil },
			func(b []byte) []byte { return b[:len(b)-1] },
			func(b []byte) []byte { b[len(b)/2]++; return b },
		} {
			remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
				a.save("n", remoteLarge)
				a.close()
				remote.edit(kind, damage)
				b.expect("n", nil)
				b.restart()
				b.save("n", remoteLarge)
				b.restart()
				remote.machine(t).expect("n", remoteLarge)

				remote.requests()
				b.save("again", remoteLarge)
				remote.expectRequests(t, "HEAD content", "PUT record")
			})
		}
	}
}

func TestRemoteRefusesUploads(t *testing.T) {
	for cause, fault := range map[string]remoteFault{
		"403": remoteStatus(403), "413": remoteStatus(413), "500": remoteStatus(500),
		"EOF": remoteHangUp, "too slow": remoteDelay(time.Hour),
	} {
		for _, step := range remoteCases("PUT content", "HEAD", "PUT record") {
			t.Run(cause+" on "+step, func(t *testing.T) {
				remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
					remote.setFault(remoteOn(step, fault))
					start := time.Now()
					a.save("n", remoteLarge)
					if took := time.Since(start); took > 0 {
						t.Errorf("Save waited %v for the remote", took)
					}
					a.restart()
					if took := time.Since(start); took > 10*time.Second {
						t.Errorf("Close took %v", took)
					}
					a.expectFaults(1, cause)
					b.expect("n", nil)
					a.expect("n", remoteLarge)
					if lines := b.log.Lines(); len(lines) > 0 {
						t.Errorf("a record arrived without its content: %q", lines)
					}
				})
			})
		}
	}
}

func TestRemoteThatRefusesSomeWritesStaysInUse(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		saveMany := func(m *remoteMachine) {
			for i := range 10 {
				m.save(strconv.Itoa(i), remoteLarge)
				synctest.Wait()
			}
		}
		remote.setFault(remoteOn("PUT content", remoteStatus(http.StatusRequestEntityTooLarge)))
		saveMany(a)
		a.save("small", []byte("fits"))
		synctest.Wait()
		a.expectFaults(10, "413")

		remote.setFault(remoteOn("PUT", remoteStatus(http.StatusForbidden)))
		saveMany(b)
		b.expectFaults(10, "403")
		b.expect("small", []byte("fits"))
	})
}

func TestRemoteIsLeftAloneAndTriedAgain(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.save("one", []byte("1"))
		a.save("two", []byte("2"))
		a.close()
		remote.requests()
		remote.setFault(remoteStatus(http.StatusServiceUnavailable))
		for _, want := range []int{6 + 4*3, 1, 1} { // the first failure is tried longest, and a trial only once
			for range 20 {
				b.expect("one", nil)
			}
			if got := strings.Count(strings.Join(remote.requests(), ","), "GET record"); got != want {
				t.Errorf("20 misses made %d requests, want %d", got, want)
			}
			time.Sleep(10 * time.Second)
		}
		remote.setFault(remoteDelay(100 * time.Millisecond))
		var trial sync.WaitGroup
		trial.Go(func() { b.expect("one", []byte("1")) })
		synctest.Wait()
		b.expect("two", nil) // only one call risks its time
		trial.Wait()
		b.expect("two", []byte("2"))
		b.expectFaults(7, "503")
	})
}

func TestRemoteCostsABuildLittle(t *testing.T) {
	for name, tc := range map[string]struct {
		delay, limit time.Duration
	}{
		"silent": {time.Hour, 3 * time.Second},
		"slow":   {1200 * time.Millisecond, 12 * time.Second},
	} {
		remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
			remote.setFault(remoteDelay(tc.delay))
			start := time.Now()
			var workers sync.WaitGroup
			for w := range 2 {
				workers.Go(func() {
					for i := range 20 {
						a.build(strconv.Itoa(2*i+w), []byte{byte(i)})
					}
				})
			}
			workers.Wait()
			a.close()
			if took := time.Since(start); took > tc.limit || len(a.log.Lines()) != 1 {
				t.Errorf("a %s remote cost %v and these warnings: %q", name, took, a.log.Lines())
			}
		})
	}
}

// A Makefile starts a process for each object, and each must not wait to learn it again.
func TestRemoteThatStallsIsLeftAloneByLaterProcesses(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		b.save("n", []byte("shared"))
		b.close()
		remote.setFault(remoteDelay(time.Hour))
		start := time.Now()
		for i := range 5 {
			a.expect(strconv.Itoa(i), nil)
			a.restart()
			a.save(strconv.Itoa(i), nil)
			a.restart()
		}
		if took, stats := time.Since(start), a.Stats(); took > 3*time.Second || stats.RemoteErrors != 1 || stats.RemoteSkipped != 9 {
			t.Errorf("10 processes took %v: %+v", took, stats)
		}
		if lines := a.log.Lines(); len(lines) != 10 {
			t.Errorf("want a warning from each process, got %q", lines)
		}

		a.opts.Remote = remoteFolder("../testdata/remote/v1")
		a.restart()
		a.expect("empty", []byte{}) // another remote is not to blame

		a.opts.Remote = remote
		remote.setFault(nil)
		time.Sleep(30 * time.Second)
		a.restart()
		a.expect("n", []byte("shared"))
	})
}

func TestRemoteMayTakeLongWhileItMakesProgress(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, _, b *remoteMachine) {
		slow := newRemoteMachine(t, derived.Options{Remote: remoteUplink{remote}})
		slow.save("n", remoteLarge)
		slow.close()
		remote.setFault(remoteOn("content", remoteTrickle(20<<10)))
		b.expect("n", remoteLarge)
	})
}

// A remoteUplink sends 20 KiB a second.
type remoteUplink struct{ derived.Remote }

func (u remoteUplink) Put(ctx context.Context, key string, body *io.SectionReader) error {
	for {
		if _, err := io.CopyN(io.Discard, body, 20<<10); err != nil {
			return u.Remote.Put(ctx, key, body)
		}
		time.Sleep(time.Second)
	}
}

func TestRemoteCannotHoldUpClose(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		a.expect("n", nil)
		remote.setFault(remoteDelay(9 * time.Second)) // just short of a stall
		const atOnce, saves = 64, 200
		for i := range saves {
			a.save(strconv.Itoa(i), nil)
		}
		start := time.Now()
		a.restart()
		if took, sent := time.Since(start), a.Stats().RemoteUploads; took != 30*time.Second || sent != 3*atOnce {
			t.Errorf("Close took %v and sent %d objects", took, sent)
		}
		a.expectFaults(saves-3*atOnce, "closed")
	})
}

// A remoteFunc fails every call with what the function returns.
type remoteFunc func() error

func (f remoteFunc) Get(context.Context, string) (io.ReadCloser, error)   { return nil, f() }
func (f remoteFunc) Has(context.Context, string) (bool, error)            { return false, f() }
func (f remoteFunc) Put(context.Context, string, *io.SectionReader) error { return f() }

func TestRemoteThatMisbehavesHoldsUpNobody(t *testing.T) {
	for cause, f := range map[string]remoteFunc{
		"refused":  func() error { return errors.New("connection refused") },
		"EOF":      func() error { return io.EOF },
		"canceled": func() error { return context.Canceled },
		"panic":    func() error { panic("bug") },
		"Goexit":   func() error { runtime.Goexit(); return nil },
		"too slow": func() error { time.Sleep(time.Minute); return nil },
	} {
		synctest.Test(t, func(t *testing.T) {
			m := newRemoteMachine(t, derived.Options{Remote: f})
			start := time.Now()
			m.expect("n", nil)
			m.expectFaults(1, cause)
			m.build("n", remoteLarge)
			m.close()
			if took := time.Since(start); took > 5*time.Second {
				t.Errorf("%s: the build took %v", cause, took)
			}
			time.Sleep(time.Minute) // for the call that ignores its context
		})
	}
}
