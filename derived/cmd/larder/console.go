package main

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"strings"
	"sync"
	"time"
)

// A console is standard error: messages, warnings and a line of progress.
type console struct {
	w     io.Writer
	quiet bool

	mu    sync.Mutex
	drawn int // width of the unfinished line of progress
}

// say prints one line.
func (c *console) say(message string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drawLocked("")
	fmt.Fprintf(c.w, "larder: %s\n", printable(message))
}

// drawLocked replaces the line of progress. It erases with spaces, which work on
// every terminal.
func (c *console) drawLocked(line string) {
	if c.drawn > 0 {
		fmt.Fprintf(c.w, "\r%*s\r", c.drawn, "")
	}
	c.drawn = len(line)
	if line != "" {
		fmt.Fprint(c.w, line)
	}
}

// progress shows status until stop is called: redrawn each second on a
// terminal, and as a line every ten seconds in a log. Quick work shows nothing.
// The status must be short, and hold none of the user's text.
func (c *console) progress(status func() string) (stop func()) {
	if c.quiet {
		return func() {}
	}
	period, show := 10*time.Second, c.say
	if isTerminal(c.w) {
		period, show = time.Second, func(s string) { c.draw("larder: " + s) }
	}
	start, ticker, done := time.Now(), time.NewTicker(period), make(chan struct{})
	var showing sync.WaitGroup
	showing.Go(func() {
		defer c.draw("")
		for {
			select {
			case <-done:
				return
			case <-ticker.C:
				show(fmt.Sprintf("%s (%v)", status(), time.Since(start).Round(time.Second)))
			}
		}
	})
	return func() {
		close(done)
		showing.Wait()
	}
}

func (c *console) draw(line string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drawLocked(line)
}

// isTerminal reports whether stream is a character device. That includes the null
// device, where progress does no harm.
func isTerminal(stream any) bool {
	f, ok := stream.(interface{ Stat() (fs.FileInfo, error) })
	if !ok {
		return false
	}
	info, err := f.Stat()
	return err == nil && info.Mode()&fs.ModeCharDevice != 0
}

func (c *console) logger() *slog.Logger { return slog.New(warnings{console: c}) }

// warnings is a [slog.Handler] for a person who is reading a build's output.
type warnings struct {
	console *console
	attrs   []slog.Attr
}

func (w warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

func (w warnings) Handle(_ context.Context, r slog.Record) error {
	r.AddAttrs(w.attrs...)
	var line strings.Builder
	line.WriteString("warning: " + r.Message)
	cause := ""
	r.Attrs(func(a slog.Attr) bool {
		if a.Key == "err" {
			cause = ": " + a.Value.String()
		} else {
			fmt.Fprintf(&line, " (%s %s)", a.Key, word(a.Value.String()))
		}
		return true
	})
	w.console.say(line.String() + cause)
	return nil
}

func (w warnings) WithAttrs(attrs []slog.Attr) slog.Handler {
	w.attrs = append(w.attrs[:len(w.attrs):len(w.attrs)], attrs...)
	return w
}

func (w warnings) WithGroup(string) slog.Handler { return w }
