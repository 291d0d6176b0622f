package project

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk"
)

// listAndSet prints an lrudisk cache's warnings and entries, and then adds one.
const listAndSet = `package main

import (
	"fmt"
	"log/slog"
	"os"

	"github.com/larder/larder/lrudisk"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func main() {
	log := slog.New(slog.NewTextHandler(os.Stdout, nil))
	c := must(lrudisk.Open(os.Args[1], lrudisk.Options{MaxBytes: 1 << 30, Logger: log}))
	for key := range c.Keys() {
		fmt.Printf("%s=%.5s\n", key, must(must(c.Get(key)).Bytes(0)))
	}
	must(0, c.Set("theirs", []byte("value")))
	must(0, c.Close())
}
`

func TestFirstReleaseSharesAnLrudiskDirectory(t *testing.T) {
	if exec.Command("git", "-C", root, "cat-file", "-e", firstRelease).Run() != nil && os.Getenv("CI") == "" {
		t.Skip("this copy of the project lacks its git history")
	}
	dir, expires := t.TempDir(), time.Now().Add(time.Hour)
	opts := lrudisk.Options{MaxBytes: 1 << 30, TTL: 2 * time.Hour}
	// Turning Pack off makes the lines of a rebuild, and the rest makes those of edits.
	c := check.Must(lrudisk.Open(dir, lrudisk.Options{MaxBytes: opts.MaxBytes, Pack: true}))
	check.OK(t, errors.Join(c.Set("rebuilt", []byte("first")), c.Set("aborted", []byte("kept")), c.Close()))
	c = check.Must(lrudisk.Open(dir, opts))
	check.OK(t, c.Set("large", []byte(strings.Repeat("large", 1<<18))))
	e := check.Must(c.Edit("expiring"))
	e.SetExpires(expires)
	check.OK(t, errors.Join(e.Set(0, []byte("soon")), e.Commit()))
	check.OK(t, errors.Join(check.Must(c.Edit("aborted")).Abort(), c.Close()))

	source := checkOut(t, firstRelease)
	check.OK(t, os.WriteFile(filepath.Join(source, "main.go"), []byte(listAndSet), 0o666))
	got := run(t, source, "go", "run", "main.go", dir)
	check.Equal(t, "what the first release finds", got, "rebuilt=first\nlarge=large\nexpiring=soon\naborted=kept\n")

	c = check.Must(lrudisk.Open(dir, opts))
	check.Equal(t, "keys", slices.Collect(c.Keys()), []string{"rebuilt", "large", "expiring", "aborted", "theirs"})
	s := check.Must(c.Get("expiring"))
	check.Equal(t, "expiry", s.Expires().UnixNano(), expires.UnixNano())
	check.OK(t, errors.Join(s.Close(), c.Close()))
}
