package okhttp

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/internal/warn/warntest"
	"github.com/larder/larder/lrudisk"
)

const (
	appVersion = 201105
	maxBytes   = 1500
)

// A side is one implementation with the directory open. An entry is written
// "key,value,value", and a value "-" is not written.
type side interface {
	commit(key string, values [2]string)
	abort(key string, values [2]string)
	get(key string) string
	remove(key string)
	rebuild(key string) // by reading key
	list() (entries []string, size string)
	close()
}

type javaSide struct{ *JVM }

func startJava(t *testing.T) javaSide {
	jvm, err := Start(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(jvm.Kill)
	return javaSide{jvm}
}

func (j javaSide) call(command string, args ...any) string {
	return harness.Must(j.Call(command, args...))
}

func (j javaSide) open(dir string) side           { j.call("open", dir, appVersion, 2, maxBytes); return j }
func (j javaSide) commit(key string, v [2]string) { j.call("commit", key, v[0], v[1]) }
func (j javaSide) abort(key string, v [2]string)  { j.call("abort", key, v[0], v[1]) }
func (j javaSide) get(key string) string          { return j.call("get", key) }
func (j javaSide) remove(key string)              { j.call("remove", key) }
func (j javaSide) rebuild(key string)             { j.call("rebuild", key) }
func (j javaSide) close()                         { j.call("close") }

func (j javaSide) list() ([]string, string) {
	return strings.FieldsFunc(j.call("list"), func(r rune) bool { return r == ';' }), j.call("size")
}

type goSide struct{ *lrudisk.Cache }

func openGo(dir string, logger *slog.Logger) goSide {
	opts := lrudisk.Options{MaxBytes: maxBytes, ValueCount: 2, AppVersion: appVersion, LongKeys: true, Logger: logger}
	return goSide{harness.Must(lrudisk.Open(dir, opts))}
}

func (g goSide) begin(key string, values [2]string) *lrudisk.Editor {
	e := harness.Must(g.Edit(key))
	for i, v := range values {
		if v != "-" {
			harness.Check(e.Set(i, []byte(v)))
		}
	}
	return e
}

func (g goSide) commit(key string, v [2]string) {
	harness.Check(errors.Join(g.begin(key, v).Commit(), g.Flush()))
}

func (g goSide) abort(key string, v [2]string) { harness.Check(g.begin(key, v).Abort()) }
func (g goSide) remove(key string)             { harness.Check(g.Remove(key)) }
func (g goSide) close()                        { harness.Check(g.Close()) }

func (g goSide) get(key string) string {
	s, err := g.Get(key)
	if errors.Is(err, lrudisk.ErrNotFound) {
		return ""
	}
	harness.Check(err)
	defer func() { harness.Check(s.Close()) }()
	return fmt.Sprintf("%s,%s,%s", key, harness.Must(s.Bytes(0)), harness.Must(s.Bytes(1)))
}

func (g goSide) rebuild(key string) {
	for before := g.Stats().Rebuilds; g.Stats().Rebuilds == before; {
		g.get(key)
	}
}

// list reads the entries in their order, which therefore stays.
func (g goSide) list() (entries []string, size string) {
	for key := range g.Keys() {
		entries = append(entries, g.get(key))
	}
	return entries, fmt.Sprint(g.Size())
}

// A model lists the entries that both sides must see, oldest first.
type model [][]string

func (m *model) take(key string) []string {
	for i, entry := range *m {
		if entry[0] == key {
			*m = slices.Delete(*m, i, i+1)
			return entry
		}
	}
	return nil
}

func (m *model) add(entry []string) {
	if entry != nil {
		*m = append(*m, entry)
	}
	for m.size() > maxBytes {
		*m = (*m)[1:]
	}
}

func (m model) size() (n int) {
	for _, entry := range m {
		n += len(entry[1]) + len(entry[2])
	}
	return n
}

func (m model) check(t *testing.T, s side) {
	t.Helper()
	var want []string
	for _, entry := range m {
		want = append(want, strings.Join(entry, ","))
	}
	got, size := s.list()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" || size != fmt.Sprint(m.size()) {
		t.Fatalf("%T has size %s, want %d; entries (-want +got):\n%s", s, size, m.size(), diff)
	}
}

func (m *model) step(t *testing.T, s side, rng *rand.Rand) {
	n := rng.IntN(40)
	key := fmt.Sprintf("k%d_%s", n, strings.Repeat("-", n*n%117))
	values := [2]string{fmt.Sprint(rng.Uint32()), strings.Repeat("x", rng.IntN(120))}
	entry := m.take(key)
	switch op := rng.IntN(100); {
	case op < 35:
		s.commit(key, values)
		entry = []string{key, values[0], values[1]}
	case op < 50 && entry != nil:
		s.commit(key, [2]string{"-", values[1]})
		entry[2] = values[1]
	case op < 60:
		s.abort(key, values)
	case op < 70:
		s.remove(key)
		entry = nil
	case op < 72 && entry != nil:
		s.rebuild(key)
	default:
		if got, want := s.get(key), strings.Join(entry, ","); got != want {
			t.Fatalf("%T got %q, want %q", s, got, want)
		}
	}
	m.add(entry)
}

func TestEachSideReadsWhatTheOtherWrote(t *testing.T) {
	java, dir := startJava(t), t.TempDir()
	canary := filepath.Join(dir, "canary.txt") // a wipe by Java would take it
	harness.Check(os.WriteFile(canary, nil, 0o666))
	var warnings warntest.Log
	var m model
	rng := rand.New(rand.NewPCG(1, 1))
	for turn := range 80 {
		var s side
		if turn%2 == 0 {
			s = java.open(dir)
		} else {
			s = openGo(dir, warnings.Logger())
		}
		m.check(t, s)
		for range rng.IntN(80) {
			m.step(t, s, rng)
		}
		if turn%7 == 6 { // each side in turn, however the dice fall
			s.rebuild(m[len(m)-1][0])
		}
		s.close()
	}
	// The values are tiny, so the advice to pack them is due. No other warning is.
	faults := slices.DeleteFunc(warnings.Lines(), func(line string) bool { return strings.Contains(line, "Options.Pack") })
	if _, err := os.Stat(canary); err != nil || len(faults) > 0 {
		t.Errorf("canary: %v; warnings: %q", err, faults)
	}
}

func TestEachOpensWhatTheOtherLeftMidEdit(t *testing.T) {
	dir, old, next := t.TempDir(), [2]string{"A", "B"}, [2]string{"C", "D"}
	g := openGo(dir, nil)
	g.commit("kept", old)
	g.commit("edited", old)
	g.begin("edited", next)
	killed, recovered := t.TempDir(), t.TempDir()
	harness.Check(errors.Join(os.CopyFS(killed, os.DirFS(dir)), os.CopyFS(recovered, os.DirFS(dir))))
	g.close()
	both, one := model{{"kept", "A", "B"}, {"edited", "A", "B"}}, model{{"kept", "A", "B"}}
	checkAndClose := func(m model, s side) {
		t.Helper()
		m.check(t, s)
		s.close()
	}

	// Java drops any entry in an edit, and does not write that down.
	java := startJava(t)
	checkAndClose(one, java.open(killed))
	checkAndClose(one, openGo(killed, nil))

	// Once we have opened the directory, Java keeps the entry too.
	checkAndClose(both, openGo(recovered, nil))
	checkAndClose(both, java.open(recovered))

	java.open(dir)
	java.call("begin", "edited", next[0], next[1])
	java.Kill()
	checkAndClose(one, openGo(dir, nil))
}
