// Generations prints the generation number of git commits: 1 for a root, and
// otherwise one more than the highest of its parents. The numbers are kept in
// $GIT_DIR/cache, so a later run reads only new commits, and they no longer
// count when a graft, a replace ref or a deeper fetch changes the history.
//
// Usage, inside a repository:
//
//	generations [REVISION...]
package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/larder/larder/metacache"
)

var generations = metacache.New[[20]byte, uint32]("generations", metacache.GitHistory,
	metacache.Options{DirFunc: metacache.GitDir})

func main() {
	revisions := os.Args[1:]
	if len(revisions) == 0 {
		revisions = []string{"HEAD"}
	}
	if err := run(revisions, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "generations:", err)
		os.Exit(1)
	}
}

func run(revisions []string, out io.Writer) (err error) {
	commits, err := openCommits()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, commits.close()) }()
	for _, revision := range revisions {
		id, err := commits.resolve(revision)
		if err != nil {
			return err
		}
		n, computed, err := generation(commits, id)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%x %d (%d computed)\n", id, n, computed)
	}
	return nil
}

// generation walks down from tip until it meets known commits. The stack is
// explicit because a history can be a million commits deep.
func generation(commits *commits, tip [20]byte) (n uint32, computed int, err error) {
	waiting := map[[20]byte]bool{} // commits whose parents are still being computed
	for stack := [][20]byte{tip}; len(stack) > 0; {
		top := len(stack) - 1
		var known bool
		n, known = generations.Get(stack[top])
		if known {
			stack = stack[:top]
			continue
		}
		parents, err := commits.parents(stack[top])
		if err != nil {
			return 0, 0, err
		}
		var highest uint32
		waiting[stack[top]] = true
		for _, parent := range parents {
			if g, ok := generations.Get(parent); ok {
				highest = max(highest, g)
			} else if waiting[parent] {
				return 0, 0, fmt.Errorf("a graft or replace ref makes %x its own ancestor", parent)
			} else {
				stack = append(stack, parent)
			}
		}
		if len(stack) == top+1 {
			generations.Set(stack[top], highest+1)
			delete(waiting, stack[top])
			computed++
		}
	}
	return n, computed, nil
}
