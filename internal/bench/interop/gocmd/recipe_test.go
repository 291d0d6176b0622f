package gocmd

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
)

func TestTheRecipeForCISharesEverythingBetweenCheckouts(t *testing.T) {
	t.Parallel()
	_, recipe, found := strings.Cut(string(check.Must(os.ReadFile(root+"/docs/remote.md"))), "```sh ci\n")
	check.Equal(t, "the manual has the recipe", found, true)
	recipe, _, _ = strings.Cut(recipe, "```")

	// job runs a script on a fresh runner, in a checkout at a new path and with new times.
	remote, age := "LARDER_REMOTE=file://"+t.TempDir(), time.Hour
	job := func(script string) (log string) {
		p := setUpProject(t, map[string]string{
			"go.mod": "module team\n\ngo 1.26\n",
			"a.go":   "package team\n\nfunc A() int { return 1 }\n",
		})
		age += time.Second
		for _, name := range []string{"/go.mod", "/a.go"} {
			check.OK(t, os.Chtimes(p.dir+name, time.Time{}, time.Now().Add(-age)))
		}
		_, log = p.with(remote, "GOCACHE="+t.TempDir()).run("sh", "-ec", script)
		return log
	}
	allShared := regexp.MustCompile(`^(larder: \d+ local hits, [1-9]\d* remote hits, 0 misses, \S+ down, 0B up, 0 uploads lost\n){2}$`)
	job(recipe)
	if log := job(recipe); !allShared.MatchString(log) {
		t.Errorf("the second job said:\n%s", log)
	}
	for _, setting := range []string{"export GOFLAGS=-trimpath\n", "export GODEBUG=goindex=0\n"} {
		lesser := strings.Replace(recipe, setting, "", 1)
		job(lesser)
		if log := job(lesser); allShared.MatchString(log) {
			t.Errorf("the recipe does not need %s", setting)
		}
	}
}
