package project

import (
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/project/sample"
	"github.com/larder/larder/internal/remotetest"
)

const firstRelease = "17743e1"

func TestWhatEachReleaseStoredOpensWhole(t *testing.T) {
	if exec.Command("git", "-C", root, "cat-file", "-e", firstRelease).Run() != nil && os.Getenv("CI") == "" {
		t.Skip("this copy of the project lacks its git history")
	}
	// Each later release is a commit that changed .ci/released.
	later := run(t, root, "git", "log", "--format=%h", firstRelease+"..HEAD", "--", ".ci/released")
	for _, release := range append(strings.Fields(later), firstRelease) {
		t.Run(release, func(t *testing.T) {
			data, remote := t.TempDir(), httptest.NewServer(new(remotetest.Store))
			defer remote.Close()
			run(t, checkOut(t, release), "go", "run", "./"+sampleDir+"/write", data, remote.URL)
			for _, part := range sample.Parts {
				t.Run(part.Name, func(t *testing.T) {
					defer func() {
						if failure := recover(); failure != nil {
							t.Errorf("%v\n%s", failure, debug.Stack())
						}
					}()
					part.Read(sample.Place{Dir: filepath.Join(data, part.Name), Remote: remote.URL})
				})
			}
		})
	}
}

const sampleDir = "internal/project/sample"

// checkOut returns a folder with a commit's files and the working tree's package sample.
func checkOut(t *testing.T, commit string) string {
	dir, archive := t.TempDir(), filepath.Join(t.TempDir(), "source.tar")
	run(t, root, "git", "archive", "-o", archive, commit)
	run(t, dir, "tar", "-xf", archive)
	check.OK(t, os.RemoveAll(filepath.Join(dir, sampleDir)))
	check.OK(t, os.CopyFS(filepath.Join(dir, sampleDir), os.DirFS("sample")))
	return dir
}
