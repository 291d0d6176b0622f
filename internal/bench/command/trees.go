package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/larder/larder/internal/bench/harness"
)

func manyInputsRow() harness.Row {
	return harness.Row{Name: "Hit, 10,000 inputs", Unit: "ms", Rounds: 7, Prepare: func(dir string) []harness.Contender {
		if !has("git") {
			return nil
		}
		s := newShell(dir)
		for i := range 10_000 {
			s.write(fmt.Sprintf("src/area%d/package%d/file%d.c", i/1000, i/25, i), fmt.Sprintf("int value = %d;\n", i%100))
		}
		letFilesSettle()
		s.run("git", "init", "-q")
		s.run("git", "add", ".")
		s.run("git", "-c", "user.name=bench", "-c", "user.email=bench@example.com", "-c", "gc.auto=0", "commit", "-qm", "all")
		const n = 5
		return []harness.Contender{
			s.repeating("larder", n, larder(), "run", "folder", "-in", "src", "--", "true"),
			s.repeating("git status", n, "git", "status"),
			s.repeating("larder with a pattern", n, larder(), "run", "pattern", "-in", "src/**/*.c", "--", "true"),
			s.repeating("larder with a remote", n, larder(), "run", "folder", s.remoteFlag(), "-in", "src", "--", "true"),
		}
	}}
}

func treeRow(how string, overItself bool) harness.Row {
	return harness.Row{Name: "Restore Go's src, " + how, Unit: "ms", Prepare: func(dir string) []harness.Contender {
		if !has("tar", "sync") {
			return nil
		}
		s := newShell(dir)
		source := filepath.Join(s.output("go", "env", "GOROOT"), "src")
		s.run(larder(), "save", "-q", "src", source)
		s.run("tar", "-cf", "src.tar", "-C", source, ".")
		contender := func(name string, restore func(target string) []string) harness.Contender {
			turn := 0
			measure := func() float64 {
				// Nothing is deleted between turns, since ext4 is slow to reuse inodes that it has just freed.
				if !overItself {
					turn++
				}
				target := fmt.Sprint(name, turn)
				harness.Check(os.MkdirAll(filepath.Join(s.dir, target), 0o777))
				s.run("sync", "-f", ".") // so that nobody pays for writing the other's files
				return s.milliseconds(1, restore(target)...)
			}
			if overItself {
				measure()
			}
			return harness.Contender{Name: name, Measure: measure}
		}
		return []harness.Contender{
			contender("larder", func(target string) []string { return []string{larder(), "restore", "-q", "src", target} }),
			contender("tar -x", func(target string) []string {
				return []string{"tar", "-xf", "src.tar", "--no-same-owner", "-C", target}
			}),
		}
	}}
}
