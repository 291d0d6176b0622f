package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/gocacheprog"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/vfs"
)

var gocacheprogCommand = command{
	name:    "gocacheprog",
	summary: "be the go command's build cache",
	forms:   []string{"[FLAGS]"},
	detail: `Gocacheprog is started by the go command, and talks to it on standard input and
output:

	export GOCACHEPROG="larder gocacheprog -dir $HOME/.cache/go-larder -bytes 10G"`,
	define: func(e *env, flags *flag.FlagSet) action {
		p := &cacheProgram{env: e}
		bytesFlag(flags, &p.limits.Bytes)
		parsedFlag(flags, &p.limits.MaxAge, "max-age", "evict what has gone unused for this `duration`, such as 7d, from now on", parseMaxAge)
		e.options.PathGrace = time.Hour
		parsedFlag(flags, &e.options.PathGrace, "grace",
			"the `duration` for which the files that a go command was given outlast it, whatever is evicted (default 1h)", parseDuration)
		p.wantsSummary, _ = parseBool(getenv("LARDER_SUMMARY"))
		boolFlag(flags, &p.wantsSummary, "summary", "end with one line of hits, misses, bytes and lost uploads (or set LARDER_SUMMARY=1)")
		e.remote.define(flags)
		return func(ctx context.Context, args []string) error {
			if err := expect(args); err != nil {
				return err
			}
			if e.options.PathGrace < 0 {
				return usageError("-grace must not be negative")
			}
			return p.run(ctx)
		}
	},
}

// A cacheProgram is one run of gocacheprog.
type cacheProgram struct {
	*env
	limits       derived.Limits
	wantsSummary bool

	signals heldSignals
	report  gocacheprog.Report
}

func (p *cacheProgram) run(ctx context.Context) error {
	if err := p.chooseDir(); err != nil {
		return err
	}
	if p.remote.url != "" {
		p.remote.link = newGoLink()
		tuneForRemote()
	} else if goCache := os.Getenv("GOCACHE"); gocacheprog.WasLeftBehind(goCache, p.dir) {
		p.console.say(fmt.Sprintf("warning: GOCACHE was kept but larder's folder was not, so this build is cold: keep %s too, or set -dir %s",
			word(p.dir), word(filepath.Join(goCache, "larder-derived"))))
	}

	ctx, stopWaiting := context.WithCancel(ctx)
	defer stopWaiting()
	p.signals = holdSignals(!isTerminal(p.in))
	defer p.signals.release()
	opened := false
	err := p.withCache(ctx, func(cache *derived.Cache) error {
		opened = true
		err := p.serve(ctx, cache)
		p.signals.passTo(ctx, stopWaiting)
		if p.options.Remote != nil {
			p.remote.link.Trivial.Store(!p.report.Built)
		}
		if p.options.Remote != nil && !p.report.Closed {
			// "go list" has exited without close, or was killed. Whoever ran it reads its standard
			// error to the end, and would wait for the uploads if this process kept that open.
			if err != nil && p.out == os.Stdout {
				p.console.say(err.Error())
			}
			p.summarize()
			p.releaseOutputs()
		}
		return err
	})
	configured := p.options.Logger != nil && (p.remote.url == "" || p.options.Remote != nil)
	if configured && !opened && !errors.Is(err, derived.ErrInvalid) {
		p.options.Logger.Warn("cannot open the cache, so this build goes without", "err", err)
		p.options.Remote = nil
		err = p.serve(ctx, nil)
	}
	p.summarize()
	if err == nil {
		p.releaseOutputs() // the go command waits for that, and need not wait for the exit as well
	}
	return err
}

func (p *cacheProgram) serve(ctx context.Context, cache *derived.Cache) (err error) {
	if cache != nil && p.limits != (derived.Limits{}) {
		p.setLimit(cache)
	}
	p.report, err = gocacheprog.Serve(ctx, p.in, p.out, gocacheprog.Options{
		Cache:    cache,
		Dir:      p.dir,
		Grace:    p.options.PathGrace,
		SlowGets: p.options.Remote != nil,
		GoCache:  os.Getenv("GOCACHE"),
		Logger:   p.options.Logger,
		OnClose:  p.signals.forget,
	})
	return err
}

func (p *cacheProgram) setLimit(cache *derived.Cache) {
	if l, err := cache.Limits(); err == nil && l.Bytes == cmp.Or(p.limits.Bytes, l.Bytes) && l.MaxAge == cmp.Or(p.limits.MaxAge, l.MaxAge) {
		return
	}
	if err := gocacheprog.Briefly(func() error { return cache.SetLimits(p.limits) }); err != nil {
		p.options.Logger.Warn("cannot change the limit", "err", err)
	}
}

// chooseDir makes p.dir absolute. The go command runs in any folder of a
// module, so a relative path is taken from the module's root.
func (p *cacheProgram) chooseDir() error {
	isDefault := p.dir == "" && getenv("LARDER_DIR") == ""
	if err := p.findDir(); err != nil {
		return err
	}
	// A container's user often has a home that cannot be written, and sets GOCACHE for that reason.
	if goCache := os.Getenv("GOCACHE"); isDefault && filepath.IsAbs(goCache) && !canMake(p.dir) {
		p.dir = filepath.Join(goCache, filepath.Base(p.dir))
	}
	if filepath.IsAbs(p.dir) {
		return nil
	}
	root, _ := gocacheprog.Module()
	dir, err := filepath.Abs(filepath.Join(root, p.dir))
	if err != nil {
		return err
	}
	p.console.say(fmt.Sprintf("warning: the folder %s is relative, so each module gets a cache of its own: give -dir an absolute path, such as %s",
		word(p.dir), word(dir)))
	p.dir = dir
	return nil
}

// canMake makes a folder, and reports whether it is there.
func canMake(dir string) bool {
	_, err := os.Stat(dir)
	return err == nil || vfs.InheritOwner(vfs.OS, dir).MkdirAll(dir, 0o777) == nil
}

// tuneForRemote readies the runtime for fetching a build ahead.
func tuneForRemote() {
	if os.Getenv("GOMAXPROCS") == "" {
		// With one more, every core can save ahead and a request still finds a processor free.
		// That takes 4% off a fresh runner's time on two cores.
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 1)
	}
	go growHeapInHugePages()
}

// newGoLink describes the go command's objects to the remote tier. The go command puts these variables in the environment.
func newGoLink() *tier.Link {
	dir, module := gocacheprog.Module()
	checkout := gocacheprog.Checkout{Dir: dir, Foreign: []string{os.Getenv("GOROOT"), os.Getenv("GOMODCACHE")}}
	// The lists worth following are those of this module, toolchain and target, and then any of the go command's.
	topic := strings.Join([]string{"go", module, os.Getenv("GOVERSION"), os.Getenv("GOOS"), os.Getenv("GOARCH")}, " ")
	return &tier.Link{Topics: []string{topic, "go"}, Interchangeable: true, IsLocal: checkout.IsOwnIndex}
}

// summarize prints the summary, if it is wanted, at most once.
func (p *cacheProgram) summarize() {
	if !p.wantsSummary {
		return
	}
	p.wantsSummary = false
	var t tier.Traffic
	if p.options.Remote != nil {
		t = p.remote.link.Traffic()
	}
	remoteHits := min(t.Hits, p.report.Hits) // a guess may have fetched what was never asked for
	line := fmt.Sprintf("%d local hits, %d remote hits, %d misses, %s down, %s up, %d uploads lost",
		p.report.Hits-remoteHits, remoteHits, p.report.Misses, formatSize(t.Downloaded), formatSize(t.Uploaded), t.Lost)
	if t.Pending > 0 {
		line += fmt.Sprintf(", %d still under way", t.Pending)
	}
	if p.remote.url != "" && p.options.Remote == nil {
		line += "; the remote was not used"
	}
	p.console.say(line)
}

// releaseOutputs lets go of the process's standard output and error, if those are what p has.
func (p *cacheProgram) releaseOutputs() {
	if p.out != os.Stdout {
		return
	}
	if null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0); err == nil {
		_ = cmp.Or(redirect(os.Stdout, null), redirect(os.Stderr, null), null.Close()) // there is nowhere left to complain
	}
}
