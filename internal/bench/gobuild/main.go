// Gobuild times the real go command with its own cache and with
// "larder gocacheprog", alone and through a remote that is 50 ms away.
package main

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"sync"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/bench/harness"
)

func main() {
	l := &lab{scratch: harness.Must(os.MkdirTemp("", "larder-gobuild-"))}
	defer func() { harness.Check(os.RemoveAll(l.scratch)) }()

	shared, silent := newStore(), newSilentStore()
	defer shared.close()
	defer silent.Close()
	builtIn := &setup{lab: l, name: "built-in cache", work: netHTTP}
	larder := &setup{lab: l, name: "larder", work: netHTTP, prog: l.larder()}
	uploading := &setup{lab: l, name: "larder uploading", work: netHTTP, prog: l.larder("-remote", shared.far.URL), before: func() { shared.Reset(nil) }}
	stalled := &setup{lab: l, name: "larder with a silent remote", work: netHTTP, prog: l.larder("-remote", silent.URL)}
	team := sync.OnceValue(func() *team { return newTeam(l, shared) })

	harness.Main("The go command", []harness.Row{{
		// Single builds differ by more than these goals allow.
		Name: "Cold", Unit: "ms", Rounds: 7,
		Goal: "within 1.05× of the built-in cache's time (0.95× or more)", Prepare: cold(larder, builtIn),
	}, {
		Name: "Cold, with a remote", Unit: "ms",
		Goal: "uploading 1.1× or less; silent 1.25× or less", Prepare: cold(larder, uploading, stalled),
	}, {
		Name: "Warm", Unit: "ms", Rounds: 31,
		Goal: "no slower than a look-up of paths (1× or more)",
		Prepare: func(string) []harness.Contender {
			// The look-up needs the built-in cache to be primed before it.
			setups := []*setup{larder, builtIn, {lab: l, name: "path look-up", work: netHTTP, prog: l.lookUp(builtIn)}}
			if prog, err := l.goToolCache(); err != nil {
				log.Printf("leaving out go-tool-cache: %v", err)
			} else {
				setups = append(setups, &setup{lab: l, name: "go-tool-cache", work: netHTTP, prog: prog})
			}
			var contenders []harness.Contender
			for _, s := range setups {
				s.prime()
				contenders = append(contenders, harness.Contender{Name: s.name, Measure: s.warm})
			}
			return contenders
		},
	}, {
		Name: "Fresh runner: net/http", Unit: "ms", Rounds: 7,
		Goal: "nothing compiled; 2× the archive's time (0.5× or more)", Prepare: freshRunner(l, shared, "net-http", netHTTP),
	}, {
		Name: "Fresh runner: std, with go vet", Unit: "ms",
		Goal: "nothing compiled; 2× the archive's time (0.5× or more)", Prepare: freshRunner(l, shared, "std", stdAndVet),
	}, {
		Name: "Fresh runner: 300 packages after 30 commits", Unit: "ms", Rounds: 7,
		Goal: "nothing compiled; 2.5× the archive's time (0.4× or more)", Prepare: func(dir string) []harness.Contender { return team().timeRow(dir) },
	}, {
		Name: "Download of the 300 packages", Unit: "KiB", Rounds: 1,
		Goal: "1.5× what is used (0.67× or more)", Prepare: func(dir string) []harness.Contender { return team().downloadRow(dir) },
	}, {
		Name: "Upload of one commit to the 300 packages", Unit: "KiB", Rounds: 1,
		Goal: "twice what changed and 256 KiB", Prepare: func(dir string) []harness.Contender { return team().uploadRow(dir) },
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

// freshRunner prepares a row of builds from an empty cache and a warm remote.
// The remote is filled by a runner that is warm already, which can be kept.
func freshRunner(l *lab, remote *store, name string, work workload) func(string) []harness.Contender {
	return func(string) []harness.Contender {
		seed := &setup{lab: l, name: name, work: work, prog: l.larder()}
		seed.prime()
		remote.Reset(nil)
		seed.prog = l.larder("-remote", remote.near.URL)
		seed.warm()
		streams := remote.Streams()

		runner := &setup{lab: l, name: "runner", work: work, prog: l.larder("-remote", remote.far.URL)}
		return []harness.Contender{{Name: "larder", Measure: func() float64 {
			remote.Reset(streams)
			ms := runner.fetch()
			t := remote.TakeTraffic()
			log.Printf("%.0f ms, %d requests, %d KiB down, %d KiB up", ms, t.Requests, t.Down>>10, t.Up>>10)
			if t.Up > 0 { // vet does not print what it runs
				log.Panicf("%s: something was made again", name)
			}
			return ms
		}}, archiveOf(seed)}
	}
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
