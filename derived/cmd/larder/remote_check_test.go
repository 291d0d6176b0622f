package main

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
)

func TestCheckTimesEachStepOfARemoteThatWorks(t *testing.T) {
	s := newShell(t)
	out := s.ok("remote", "check", "-remote", withUser(serveStore(t, func(*http.Request) bool { return true })))
	if strings.Count(out, "ok, ") != 7 || strings.Count(out, "B/s") != 2 || strings.Contains(out, secret) {
		t.Errorf("printed:\n%s", out)
	}
	readOnly := serveStore(t, func(r *http.Request) bool { return r.Method != http.MethodPut })
	check.Equal(t, "steps", strings.Count(s.ok("remote", "check", "-remote-read-only", "-remote", readOnly), "ok, "), 2)
	s.exits(exitUsage, "remote", "check")
	s.exits(exitUsage, "remote", "mend", "-remote", readOnly)
}

func TestCheckSaysWhatIsWrong(t *testing.T) {
	var written sync.Map
	for want, fault := range map[string]func(*http.Request) (status int){
		"credentials": func(*http.Request) int { return http.StatusUnauthorized },
		"login page":  func(*http.Request) int { return http.StatusOK },
		"no answer": func(r *http.Request) int {
			<-r.Context().Done()
			return http.StatusOK
		},
		"must allow PUT": func(r *http.Request) int {
			return map[string]int{http.MethodPut: http.StatusMethodNotAllowed}[r.Method]
		},
		"give back what PUT stored": func(r *http.Request) int { return map[string]int{http.MethodPut: http.StatusCreated}[r.Method] },
		"raise its limit": func(r *http.Request) int {
			return map[bool]int{true: http.StatusRequestEntityTooLarge}[r.ContentLength > 1<<20]
		},
		"must replace the first": func(r *http.Request) int {
			if r.Method != http.MethodPut {
				return 0
			}
			_, again := written.LoadOrStore(r.URL.Path, true)
			return map[bool]int{true: http.StatusOK}[again]
		},
	} {
		store := storeHandler(func(*http.Request) bool { return true })
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if status := fault(r); status != 0 {
				w.WriteHeader(status)
			} else {
				store(w, r)
			}
		}))
		timeout := map[bool]string{true: "10ms", false: "1m"}[want == "no answer"]
		r := newShell(t).exits(exitFailure, "remote", "check", "-remote", withUser(server.URL), "-remote-timeout", timeout)
		if !strings.Contains(r.out, want) || !strings.Contains(r.err, want) || strings.Contains(r.out+r.err, secret) {
			t.Errorf("want %q in %+v", want, r)
		}
		server.Close()
	}
}

func TestCheckPointsOutAFolderThatIsMissing(t *testing.T) {
	s, url := newShell(t), "file:///"+strings.TrimPrefix(filepath.ToSlash(t.TempDir()), "/")+"/mount"
	for _, tc := range []struct {
		readOnly string
		status   int
		missing  bool
	}{{"1", exitFailure, true}, {"0", exitOK, true}, {"1", exitOK, false}} {
		out := s.exits(tc.status, "remote", "check", "-remote", url, "-remote-read-only="+tc.readOnly).out
		check.Equal(t, "a word of the folder in "+out, strings.Contains(out, "does not exist"), tc.missing)
	}
}

// A slowRemote is empty, and takes 1.2 seconds to say so.
type slowRemote struct{ derived.Remote }

func (r slowRemote) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	_, _ = r.Has(ctx, key)
	return nil, fs.ErrNotExist
}

func (slowRemote) Has(context.Context, string) (bool, error) {
	time.Sleep(1200 * time.Millisecond)
	return false, nil
}

func TestCheckFailsARemoteThatBuildsWouldFindTooSlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		err := checkRemote(t.Context(), io.Discard, slowRemote{}, 0, true)
		check.Equal(t, fmt.Sprint("advice in ", err), strings.Contains(fmt.Sprint(err), "raise -remote-timeout"), true)
		check.OK(t, checkRemote(t.Context(), io.Discard, slowRemote{}, 10*time.Second, true))
	})
}
