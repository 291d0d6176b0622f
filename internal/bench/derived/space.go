package main

import (
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/bench/harness"
)

func compressionRow() harness.Row {
	return harness.Row{
		Name: "Disk space of net/http's compiled packages", Unit: "MiB", Goal: "at least 3×", Rounds: 1,
		Prepare: func(dir string) []harness.Contender {
			list := exec.Command("go", "list", "-export", "-deps", "-f", "{{with .Export}}{{.}}\n{{end}}", "net/http")
			list.Stderr = os.Stderr
			outputs := strings.FieldsFunc(string(harness.Must(list.Output())), func(r rune) bool { return r == '\n' })
			contender := func(name string, storage derived.Storage) harness.Contender {
				return harness.Contender{Name: name, Measure: func() float64 {
					c := open(filepath.Join(dir, name))
					defer closer(c)()
					for _, path := range outputs {
						harness.Must(c.SaveFile(ctx, path, path, derived.SaveOptions{Storage: storage}))
					}
					return diskSpace(filepath.Join(dir, name)) / (1 << 20)
				}}
			}
			return []harness.Contender{contender("Compressed", derived.Compressed), contender("Complete", derived.Complete)}
		},
	}
}

// diskSpace adds up everything in a cache, the index too, in whole blocks of 4 KiB.
func diskSpace(dir string) (bytes float64) {
	harness.Check(filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += float64((info.Size() + 4095) &^ 4095)
		}
		return err
	}))
	return bytes
}

func memoryRow() harness.Row {
	const size = 4 << 30
	return harness.Row{
		Name: "Peak RSS to save and restore a 4 GiB file", Unit: "MiB", Goal: "both under 64 MiB", Rounds: 1,
		Prepare: func(dir string) []harness.Contender {
			if _, err := os.Stat(statusPath); err != nil {
				return nil
			}
			// Each 16 MiB start with one of noise, and the rest is a hole.
			source := harness.Must(os.Create(filepath.Join(dir, "source")))
			noise := rand.NewChaCha8([32]byte{})
			for at := int64(0); at < size; at += 16 << 20 {
				harness.Must(io.CopyN(io.NewOffsetWriter(source, at), noise, 1<<20))
			}
			harness.Check(source.Truncate(size))
			harness.Check(source.Close())
			contender := func(name string) harness.Contender {
				return harness.Contender{Name: name, Measure: func() float64 {
					work := filepath.Join(dir, name)
					defer func() { harness.Check(os.RemoveAll(work)) }()
					return harness.Must(strconv.ParseFloat(string(harness.Must(child("copy", source.Name(), work, name).Output())), 64)) / 1024
				}}
			}
			return []harness.Contender{contender("Complete"), contender("Compressed")}
		},
	}
}

// statusPath is Linux's. Its peak is the program's own, where getrusage would include the parent's.
const statusPath = "/proc/self/status"

// saveAndRestore does so with one file, and prints the process's peak resident size in KiB.
func saveAndRestore(args []string) {
	source, work := args[0], args[1]
	var opts derived.SaveOptions
	if args[2] == "Compressed" {
		opts.Storage = derived.Compressed
	}
	c := open(filepath.Join(work, "cache"))
	defer closer(c)()
	h := harness.Must(c.Open(harness.Must(c.SaveFile(ctx, "large", source, opts)).ID))
	harness.Check(h.Restore(ctx, filepath.Join(work, "restored"), derived.RestoreOptions{}))
	peak := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(harness.Must(os.ReadFile(statusPath)))
	harness.Must(os.Stdout.Write(peak[1]))
}
