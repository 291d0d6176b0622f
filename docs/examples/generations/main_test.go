package main

import (
	"os"
	"strings"
	"testing"

	"github.com/larder/larder/internal/gittest"
	"github.com/larder/larder/internal/proctest"
)

func TestMain(m *testing.M) {
	proctest.Main(m, map[string]proctest.Role{
		"generations": func(args []string) error { return run(args, os.Stdout) },
	})
}

func TestNumbersLastUntilTheHistoryChanges(t *testing.T) {
	gittest.New(t, 5)
	expect := func(want string) {
		t.Helper()
		if _, got, _ := strings.Cut(proctest.Run(t, "generations", "HEAD"), " "); got != want+"\n" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	expect("5 (5 computed)")
	expect("5 (0 computed)")

	merge := gittest.Git(t, "commit-tree", "-m", "merge", "-p", "HEAD~3", "-p", "HEAD", "HEAD^{tree}")
	gittest.Git(t, "reset", "-q", merge)
	expect("6 (1 computed)")

	gittest.Git(t, "replace", "--graft", merge, "HEAD~1")
	expect("3 (3 computed)")
	gittest.Git(t, "replace", "-d", merge)
	expect("6 (0 computed)") // the first token's file is still there

	gittest.Git(t, "replace", "--graft", "HEAD~1", "HEAD")
	out, err := proctest.Command(t, "generations", "HEAD").CombinedOutput()
	if err == nil || !strings.Contains(string(out), "its own ancestor") {
		t.Errorf("a cycle gives %q, %v", out, err)
	}
}
