package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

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
