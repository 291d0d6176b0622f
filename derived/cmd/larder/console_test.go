package main

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"
)

// A screen passes for a terminal if its mode says so.
type screen struct {
	strings.Builder
	mode fs.FileMode
}

func (s *screen) Stat() (fs.FileInfo, error) { return fstest.MapFS{"f": {Mode: s.mode}}.Stat("f") }

func TestProgressSuitsATerminalOrALog(t *testing.T) {
	const erase, warning = "\r                 \r", "larder: warning: oops (path \"a b\") (n 1): a\\nb\n"
	for name, c := range map[string]struct {
		mode  fs.FileMode
		quiet bool
		work  time.Duration
		want  string
	}{
		"quick":    {fs.ModeCharDevice, false, 900 * time.Millisecond, warning},
		"terminal": {fs.ModeCharDevice, false, 2500 * time.Millisecond, "larder: busy (1s)" + erase + warning + "larder: busy (2s)" + erase},
		"log":      {0, false, 25 * time.Second, "larder: busy (10s)\n" + warning + "larder: busy (20s)\n"},
		"quiet":    {fs.ModeCharDevice, true, time.Minute, warning},
	} {
		synctest.Test(t, func(t *testing.T) {
			out := &screen{mode: c.mode}
			console := console{w: out, quiet: c.quiet}
			stop := console.progress(func() string { return "busy" })
			time.Sleep(c.work / 2)
			console.logger().Info("chatter")
			console.logger().With("n", 1).Warn("oops", "err", errors.New("a\nb"), "path", "a b")
			time.Sleep(c.work / 2)
			stop()
			if out.String() != c.want {
				t.Errorf("%s: got %q, want %q", name, out, c.want)
			}
		})
	}
}
