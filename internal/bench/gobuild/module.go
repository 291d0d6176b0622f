package main

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/larder/larder/internal/bench/harness"
)

const (
	modulePackages   = 300
	moduleCommits    = 30
	changesPerCommit = 3
)

// checkOut writes the module as of a commit. The files get times that they have
// never had, as in a new checkout, and old enough for the go command to index them.
func checkOut(dir string, commit int) {
	revisions := make([]int, modulePackages)
	changes := rand.New(rand.NewPCG(1, 2))
	for range commit * changesPerCommit {
		revisions[changes.IntN(modulePackages)]++
	}
	harness.Check(os.RemoveAll(dir))
	then := time.Now().Add(-time.Minute)
	write := func(name string, text []byte) {
		path := filepath.Join(dir, name)
		harness.Check(errors.Join(os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, text, 0o666), os.Chtimes(path, then, then)))
	}
	write("go.mod", []byte("module example.com/team\n\ngo 1.26\n"))
	for i, revision := range revisions {
		write(fmt.Sprintf("p%d/p.go", i), packageSource(i, revision))
	}
}

// packageSource returns a package of 5 to 40 types that imports up to three earlier ones.
func packageSource(n, revision int) []byte {
	r := rand.New(rand.NewPCG(uint64(n), 3))
	imports := r.Perm(n)[:min(n, 3)]
	b := fmt.Appendf(nil, "package p%d\n\nimport (\n\t\"strconv\"\n\t\"strings\"\n", n)
	for _, i := range imports {
		b = fmt.Appendf(b, "\t\"example.com/team/p%d\"\n", i)
	}
	b = fmt.Appendf(b, ")\n\n//go:noinline\nfunc Revision() int {\n\treturn %d", revision)
	for _, i := range imports {
		b = fmt.Appendf(b, " + p%d.Revision()", i)
	}
	b = append(b, "\n}\n"...)
	for range 5 + r.IntN(36) {
		b = fmt.Appendf(b, `
type T%[1]x struct {
	Name  string
	Sizes [%[2]d]int
}

func (t *T%[1]x) String() string {
	var words []string
	for i, size := range t.Sizes {
		if size%%%[2]d == i {
			words = append(words, "%[3]x"+strconv.Itoa(size*%[4]d))
		}
	}
	return t.Name + strings.Join(words, ", ")
}
`, r.Uint64(), 2+r.IntN(20), r.Uint64(), r.IntN(1e6))
	}
	return b
}

// A history is the remote after a commit has been built on a fresh runner.
type history struct {
	Streams map[string][]byte
	Actions map[string]bool // that have been built so far
	// The commit's upload, and the compressed size of the outputs that it built.
	Uploaded, Changed int64
}

// A team builds each commit of the module on a fresh runner.
type team struct {
	store   *store
	runner  *setup
	commits []history
}

func newTeam(l *lab, s *store) *team {
	t := &team{store: s}
	dir := filepath.Join(l.keep(), "checkout")
	commit := 0
	work := workload{dir: dir, commands: [][]string{{"build", "-v", "-trimpath", "./..."}}, before: func() { checkOut(dir, commit) }}
	t.runner = &setup{lab: l, name: "runner", work: work, prog: l.larder("-remote", s.far.URL)}
	last := history{Actions: map[string]bool{}}
	for c := range moduleCommits + 1 {
		commit = c
		last = kept(filepath.Join(l.keep(), fmt.Sprint("commit-", c)), func() history { return t.build(last) })
		t.commits = append(t.commits, history{Uploaded: last.Uploaded, Changed: last.Changed})
	}
	t.commits[moduleCommits] = last
	return t
}

func (t *team) build(before history) history {
	t.store.Reset(before.Streams)
	t.runner.empty()
	ms := t.runner.build(true)
	after := history{Actions: before.Actions, Uploaded: int64(t.store.TakeTraffic().Up), Streams: t.store.Streams()}
	var built [][]byte
	for o, content := range t.runner.outputs() {
		// The indexes of a new checkout's folders are uploaded, but are not what changed.
		if !after.Actions[o.Name] && !bytes.HasPrefix(content, []byte("go index")) {
			built = append(built, content)
		}
		after.Actions[o.Name] = true
	}
	after.Changed = t.runner.lab.compressedSize(built)
	log.Printf("a commit took %.0f ms, changed %d bytes and uploaded %d", ms, after.Changed, after.Uploaded)
	return after
}

// fetch builds the last commit once more on a fresh runner.
func (t *team) fetch() float64 {
	t.store.Reset(t.commits[moduleCommits].Streams)
	return t.runner.fetch()
}

func (t *team) timeRow(string) []harness.Contender {
	t.fetch()
	return []harness.Contender{{Name: "larder", Measure: t.fetch}, archiveOf(t.runner)}
}

func (t *team) downloadRow(string) []harness.Contender {
	t.fetch()
	down := t.store.TakeTraffic().Down
	var used [][]byte
	for _, content := range t.runner.outputs() {
		used = append(used, content)
	}
	return []harness.Contender{kibibytes("downloaded", int64(down)), kibibytes("used, compressed", t.runner.lab.compressedSize(used))}
}

// uploadRow shows the commit that comes closest to its allowance.
func (t *team) uploadRow(string) []harness.Contender {
	allowance := func(h history) int64 { return 2*h.Changed + 256<<10 }
	worst := t.commits[1]
	for _, h := range t.commits[1:] {
		if allowance(h)-h.Uploaded < allowance(worst)-worst.Uploaded {
			worst = h
		}
	}
	return []harness.Contender{
		kibibytes("uploaded", worst.Uploaded), kibibytes("changed, compressed", worst.Changed), kibibytes("twice that and 256", allowance(worst)),
	}
}

func kibibytes(name string, n int64) harness.Contender {
	return harness.Contender{Name: name, Measure: func() float64 { return float64(n >> 10) }}
}
