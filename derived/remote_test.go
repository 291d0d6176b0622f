package derived_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
)

// remoteTest runs f on a fake clock, with a remote and two machines.
func remoteTest(t *testing.T, f func(t *testing.T, remote *fakeRemote, a, b *remoteMachine)) {
	synctest.Test(t, func(t *testing.T) {
		remote := newFakeRemote(t)
		f(t, remote, remote.machine(t), remote.machine(t))
	})
}

func (f *fakeRemote) expectRequests(t *testing.T, want ...string) {
	t.Helper()
	synctest.Wait()
	if diff := cmp.Diff(want, f.requests()); diff != "" {
		t.Errorf("requests (-want +got):\n%s", diff)
	}
}

func TestRemoteSharesFiles(t *testing.T) {
	inline, apart := []string{"PUT record"}, []string{"HEAD absent", "PUT content", "PUT record"}
	for name, tc := range map[string]struct {
		content []byte
		storage derived.Storage
		uploads []string
	}{
		"empty":        {[]byte{}, derived.Complete, inline},
		"compressible": {bytes.Repeat([]byte("text "), 100_000), derived.Compressed, inline},
		"large":        {remoteLarge, derived.Compressed, apart},
		"spooled":      {remoteNoise(1<<20 + 1), derived.Complete, apart},
	} {
		t.Run(name, func(t *testing.T) {
			remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
				src, attrs := filepath.Join(t.TempDir(), "src"), derived.Attrs{"os": "linux", "\x00": "../\n"}
				check.OK(t, os.WriteFile(src, tc.content, 0o750))
				want, err := a.SaveFile(t.Context(), "../n", src, derived.SaveOptions{Attrs: attrs, Storage: tc.storage})
				check.OK(t, err)
				time.Sleep(time.Second)
				// The first two ask for the name's history and for its record without attributes.
				remote.expectRequests(t, append(tc.uploads[:len(tc.uploads):len(tc.uploads)], "GET absent", "GET absent", "PUT history", "GET history")...)

				for range 2 {
					h, err := b.Get(t.Context(), "../n", attrs)
					check.OK(t, err)
					if diff := cmp.Diff(want, h.Object, cmpopts.IgnoreFields(want, "ID", "Saved", "Accessed")); diff != "" {
						t.Errorf("object (-saved +fetched):\n%s", diff)
					}
					check.OK(t, h.Restore(t.Context(), src+".out", derived.RestoreOptions{}))
					check.OK(t, h.Close())
					if got, err := os.ReadFile(src + ".out"); err != nil || !bytes.Equal(got, tc.content) {
						t.Errorf("restored %d bytes, %v", len(got), err)
					}
				}
				remote.expectRequests(t, []string{"GET record", "GET content"}[:min(len(tc.uploads), 2)]...)

				b.expect("../n", nil) // the attributes are part of the key
				sent, got := a.Stats(), b.Stats()
				if sent.RemoteUploads != 1 || got.RemoteHits != 1 || got.RemoteMisses != 1 || got.Bytes != sent.Bytes {
					t.Errorf("saver: %+v\nfetcher: %+v", sent, got)
				}
				if warnings := append(a.log.Lines(), b.log.Lines()...); len(warnings) > 0 {
					t.Errorf("warnings: %q", warnings)
				}
			})
		})
	}
}

func TestRemoteSharesTrees(t *testing.T) {
	remoteTest(t, func(t *testing.T, _ *fakeRemote, a, b *remoteMachine) {
		h, err := a.GetOrBuild(t.Context(), "tree", derived.SaveOptions{}, func(_ context.Context, path string) error {
			return os.CopyFS(path, fstest.MapFS{"bin/tool": {Data: remoteLarge}, "empty": {Mode: fs.ModeDir}})
		})
		check.OK(t, err)
		check.OK(t, h.Close())
		a.close()

		h, err = b.GetOrBuild(t.Context(), "tree", derived.SaveOptions{}, func(context.Context, string) error {
			return errors.New("built again")
		})
		check.OK(t, err)
		out := filepath.Join(t.TempDir(), "out")
		check.OK(t, errors.Join(h.Restore(t.Context(), out, derived.RestoreOptions{}), h.Close()))
		_, err = os.ReadDir(filepath.Join(out, "empty"))
		check.OK(t, err)
		if got, err := os.ReadFile(filepath.Join(out, "bin", "tool")); err != nil || !bytes.Equal(got, remoteLarge) {
			t.Errorf("restored %d bytes, %v", len(got), err)
		}
	})
}

// remoteDelay makes every request take d.
func remoteDelay(d time.Duration) remoteFault {
	return func(c remoteCall) bool {
		select {
		case <-time.After(d):
			return false
		case <-c.Context().Done():
			return true
		}
	}
}

func TestRemoteFetchesOnce(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.save("n", remoteLarge)
		a.close()
		remote.requests()
		remote.setFault(remoteDelay(100 * time.Millisecond))
		var callers sync.WaitGroup
		for i := range 16 {
			callers.Go(func() {
				if i%2 == 0 {
					b.expect("n", remoteLarge)
				} else if h, err := b.GetOrBuild(t.Context(), "n", derived.SaveOptions{},
					func(context.Context, string) error { return errors.New("built again") }); err != nil || h.Close() != nil {
					t.Error(err)
				}
			})
		}
		callers.Wait()
		remote.expectRequests(t, "GET record", "GET content")
	})
}

func TestRemoteFetchEndsWithItsCaller(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		remote.setFault(remoteDelay(time.Hour))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := a.Get(ctx, "n", nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Get: %v", err)
		}
		go func() { _, _ = a.Get(t.Context(), "n", nil) }()
		synctest.Wait()
		start := time.Now()
		a.close()
		if took := time.Since(start); took > 0 || len(a.log.Lines()) > 0 {
			t.Errorf("Close took %v; warnings: %q", took, a.log.Lines())
		}
	})
}

func TestRemoteFetchDoesNotUndoASave(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.save("n", []byte("old"))
		a.close()
		remote.setFault(remoteDelay(100 * time.Millisecond))
		var caller sync.WaitGroup
		caller.Go(func() {
			if h, err := b.Get(t.Context(), "n", nil); err == nil {
				_ = h.Close()
			}
		})
		synctest.Wait()
		b.save("n", []byte("new"))
		caller.Wait()
		b.expect("n", []byte("new"))
	})
}

func TestRemoteFetchKeepsTheLimits(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		a.save("large", remoteLarge)
		check.OK(t, b.SetLimits(derived.Limits{Bytes: 1000}))
		for _, rev := range []string{"1", "2"} {
			opts := derived.SaveOptions{Attrs: derived.Attrs{"os": "linux", "rev": rev}, EvictBy: "os"}
			_, err := a.Save(t.Context(), "n", strings.NewReader(rev), opts)
			check.OK(t, err)
			time.Sleep(time.Second)
			h, err := b.Get(t.Context(), "n", opts.Attrs)
			check.OK(t, err)
			check.OK(t, h.Close())
		}
		remote.requests()
		b.expect("large", nil)
		remote.expectRequests(t, "GET record")
		if got := b.Stats(); got.Objects != 1 || got.Evictions != 1 || got.RemoteErrors != 0 {
			t.Errorf("the second revision should have replaced the first: %+v", got)
		}
	})
}

func TestRemoteGetsEqualContentOnce(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		remote.setFault(remoteDelay(100 * time.Millisecond))
		for _, m := range []*remoteMachine{a, b} {
			m.save("one", remoteLarge)
			m.save("two", remoteLarge)
			m.close()
		}
		log := strings.Join(remote.requests(), ",")
		if strings.Count(log, "PUT content") != 1 || strings.Count(log, "PUT record") != 4 {
			t.Errorf("requests: %s", log)
		}
	})
}

func TestRemoteGetsSavesOfOneKeyInOrder(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		remote.setFault(remoteDelay(100 * time.Millisecond))
		a.save("n", remoteLarge) // three requests, which the later saves' one would overtake
		synctest.Wait()
		for i := range 5 {
			a.save("n", []byte{byte(i)})
		}
		a.close()
		remote.expectRequests(t, "HEAD absent", "PUT content", "PUT record", "PUT record")
		b.expect("n", []byte{4})
	})
}

func TestRemoteGetsWhatWasEvictedMeanwhile(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		check.OK(t, a.SetLimits(derived.Limits{Total: 1}))
		remote.setFault(remoteDelay(100 * time.Millisecond))
		for i := range 20 {
			a.save(strconv.Itoa(i), []byte{byte(i)})
		}
		if n := a.Stats().Objects; n != 1 {
			t.Errorf("waiting uploads keep %d objects in a cache limited to one", n)
		}
		a.close()
		for i := range 20 {
			b.expect(strconv.Itoa(i), []byte{byte(i)})
		}
	})
}

func TestRemoteNeverBringsBackWhatASaveSuperseded(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		b.save("n", []byte("old"))
		synctest.Wait()
		remote.setFault(remoteDelay(100 * time.Millisecond))
		check.OK(t, a.Remove(a.save("n", remoteLarge).ID))
		a.expect("n", remoteLarge) // Remove is local, and Get waits for the upload

		b.save("n", []byte("another's"))
		b.close()
		remote.setFault(remoteOn(http.MethodPut, remoteStatus(http.StatusInternalServerError)))
		check.OK(t, a.Remove(a.save("n", []byte("never sent")).ID))
		a.expect("n", nil)
	})
}

func TestReadOnlyRemoteGetsNoUploads(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		a.save("n", []byte("shared"))
		a.close()
		reader := newRemoteMachine(t, derived.Options{Remote: remote, RemoteReadOnly: true})
		reader.expect("n", []byte("shared"))
		reader.save("private", remoteLarge)
		reader.close()
		remote.expectRequests(t, "PUT record", "GET record")
	})
}

func TestRemoteStoresAreLinkedOnlyOnRequest(t *testing.T) {
	for pkg, banned := range map[string][]string{
		".":                   {"net/http", "aws", "derived/remote"},
		"./remote/httpremote": {"github.com/aws", "github.com/klauspost", "github.com/vmihailenco"},
	} {
		deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", pkg).Output()
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range banned {
			if bytes.Contains(deps, []byte(name)) {
				t.Errorf("%s links %s", pkg, name)
			}
		}
	}
}

func TestGetLatestLooksOnTheRemote(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		for _, variant := range []string{"linux 1", "linux 2", "plan9 3"} {
			os, rev, _ := strings.Cut(variant, " ")
			check.Must(a.Save(t.Context(), "deps", strings.NewReader(variant), derived.SaveOptions{Attrs: derived.Attrs{"os": os, "rev": rev}}))
			time.Sleep(time.Millisecond)
		}
		a.close()
		expect := func(attrs derived.Attrs, want string) {
			t.Helper()
			m := remote.machine(t)
			m.expectContent(check.Must(m.GetLatest(t.Context(), "deps", attrs)), "deps", []byte(want))
		}
		expect(nil, "plan9 3")
		expect(derived.Attrs{"os": "linux"}, "linux 2")
		remote.edit("record", func(b []byte) []byte {
			if bytes.Contains(b, []byte("rev\x00\x00\x00\x012")) {
				return nil // it has expired
			}
			return b
		})
		expect(derived.Attrs{"os": "linux"}, "linux 1")
		_, err := remote.machine(t).GetLatest(t.Context(), "deps", derived.Attrs{"os": "windows"})
		check.Is(t, err, derived.ErrNotFound)
	})
}

func TestRemoteKeepsTheTimesOfATreesFiles(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, _ *remoteMachine) {
		src, times := t.TempDir(), map[string]time.Time{"old": time.Unix(1000, 0), "new": time.Unix(2000, 0)}
		for name, at := range times {
			check.OK(t, errors.Join(os.WriteFile(filepath.Join(src, name), nil, 0o666), os.Chtimes(filepath.Join(src, name), at, at)))
		}
		check.Must(a.SaveFile(t.Context(), "tree", src, derived.SaveOptions{}))
		for range 2 { // as it was saved, and as it was put back
			a.restart()
			h, out := check.Must(remote.machine(t).Get(t.Context(), "tree", nil)), filepath.Join(t.TempDir(), "out")
			check.OK(t, errors.Join(h.Restore(t.Context(), out, derived.RestoreOptions{KeepModTime: true}), h.Close()))
			for name, at := range times {
				check.Equal(t, name, check.Must(os.Stat(filepath.Join(out, name))).ModTime().Unix(), at.Unix())
			}
			remote.edit("record", func([]byte) []byte { return nil })
			remote.edit("times", func([]byte) []byte { return nil })
			check.OK(t, check.Must(a.Get(t.Context(), "tree", nil)).Close())
		}
	})
}
