// Gobuild times the real go command building net/http, with its own cache and
// with "larder gocacheprog".
package main

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/bench/harness"
)

func main() {
	l := &lab{scratch: harness.Must(os.MkdirTemp("", "larder-gobuild-"))}
	defer func() { harness.Check(os.RemoveAll(l.scratch)) }()

	// A cold build takes so long that the later rows reuse what the first one leaves.
	shared, silent := newStore(), newSilentStore()
	defer shared.Close()
	defer silent.Close()
	builtIn := &setup{lab: l, name: "built-in cache"}
	larder := &setup{lab: l, name: "larder", prog: l.larder()}
	uploading := &setup{lab: l, name: "larder uploading", prog: l.larder("-remote", shared.URL), before: shared.empty}
	stalled := &setup{lab: l, name: "larder with a silent remote", prog: l.larder("-remote", silent.URL)}
	fetching := func(delay time.Duration) func(string) []harness.Contender {
		return func(string) []harness.Contender {
			if shared.isEmpty() {
				uploading.cold()
			}
			s := &setup{lab: l, name: "larder fetching", prog: l.larder("-remote", shared.URL+"/"+delay.String())}
			return []harness.Contender{
				{Name: s.name, Measure: s.fetch},
				{Name: "the last cold build", Measure: larder.prime},
			}
		}
	}

	harness.Main("The go command building net/http", []harness.Row{{
		// Single builds differ by more than these goals allow.
		Name: "Cold", Unit: "ms", Rounds: 7,
		Goal: "within 1.05× of the built-in cache's time (0.95× or more)", Prepare: cold(larder, builtIn),
	}, {
		Name: "Cold, with a remote", Unit: "ms",
		Goal: "uploading 1.15× or less; silent 1.25× or less", Prepare: cold(larder, uploading, stalled),
	}, {
		Name: "Warm", Unit: "ms", Rounds: 31,
		Goal: "within 1.3× of the built-in cache's time (0.77× or more)",
		Prepare: func(string) []harness.Contender {
			setups := []*setup{larder, builtIn}
			if prog, err := l.goToolCache(); err != nil {
				log.Printf("leaving out go-tool-cache: %v", err)
			} else {
				setups = append(setups, &setup{lab: l, name: "go-tool-cache", prog: prog})
			}
			var contenders []harness.Contender
			for _, s := range setups {
				s.prime()
				contenders = append(contenders, harness.Contender{Name: s.name, Measure: s.warm})
			}
			return contenders
		},
	}, {
		Name: "Empty cache, warm remote on loopback", Unit: "ms",
		Goal: "nothing compiled; 8×", Prepare: fetching(0),
	}, {
		Name: "Empty cache, warm remote 20 ms away", Unit: "ms",
		Goal: "nothing compiled; 2.5×", Prepare: fetching(20 * time.Millisecond),
	}, {
		Name: "Disk space of the outputs", Unit: "MiB", Rounds: 1, Goal: "3×",
		Prepare: func(dir string) []harness.Contender {
			builtIn.prime()
			outputs := harness.Must(filepath.Glob(filepath.Join(builtIn.goCache(), "*", "*-d")))
			return []harness.Contender{
				{Name: "Compressed", Measure: func() float64 { return diskSpace(dir, outputs, derived.Compressed) }},
				{Name: "Complete", Measure: func() float64 { return diskSpace(dir, outputs, derived.Complete) }},
			}
		},
	}})
}

// cold prepares a row of builds from empty caches.
func cold(setups ...*setup) func(string) []harness.Contender {
	return func(string) (contenders []harness.Contender) {
		for _, s := range setups {
			contenders = append(contenders, harness.Contender{Name: s.name, Measure: s.cold})
		}
		return contenders
	}
}

// diskSpace saves files into a new cache and returns its size in MiB, index
// included, counting whole blocks of 4 KiB.
func diskSpace(dir string, files []string, storage derived.Storage) float64 {
	dir = filepath.Join(dir, fmt.Sprint(int(storage)))
	harness.Check(os.RemoveAll(dir))
	cache := harness.Must(derived.Open(dir, derived.Options{}))
	for _, file := range files {
		harness.Must(cache.SaveFile(context.Background(), filepath.Base(file), file, derived.SaveOptions{Storage: storage}))
	}
	harness.Check(cache.Close())
	var blocks int64
	harness.Check(filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		harness.Check(err)
		blocks += (harness.Must(d.Info()).Size() + 4095) / 4096
		return nil
	}))
	return float64(blocks) / 256
}
