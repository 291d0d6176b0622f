package lrudisk_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk/internal/index"
)

func TestDamagedLineOnDisk(t *testing.T) {
	for _, source := range []string{"../testdata/disklrucache/rebuilt", "../testdata/disklrucache/removals", goldenDir} {
		want := openRig(t, copyDir(t, source), pairs()).contents()
		journal := check.Must(os.ReadFile(filepath.Join(source, journalName)))
		for at := len(pairHeader); at < len(journal); at++ {
			if journal[at] != '\n' {
				continue
			}
			dir, damaged := copyDir(t, source), slices.Clone(journal)
			damaged[at-1], damaged[at] = '?', '?' // which also joins two lines
			writeFiles(t, dir, map[string]string{journalName: string(damaged)})
			got := openRig(t, dir, pairs()).contents()
			for key, values := range got {
				check.Equal(t, key, values, want[key])
			}
			if len(got) < len(want)-1 {
				t.Errorf("%s: only %v are left after damage at byte %d", source, slices.Sorted(maps.Keys(got)), at)
			}
		}
	}
}

func TestJournalKeysNeverLeaveTheDirectory(t *testing.T) {
	parent := t.TempDir()
	const mark = "REMOVE ~sum1:../x:0:-:0:-:"
	outside := map[string]string{"x.0": "A", "x.1": "B", "cache/UP.0": "C", "cache/UP.1": "D"}
	writeFiles(t, parent, outside)
	writeFiles(t, parent, map[string]string{"cache/journal": pairHeader + "CLEAN ../x 1 1\nDIRTY ../x\nCLEAN UP 1 1\n" +
		fmt.Sprintf("%s%08x\n", mark, index.ExtendSum(0, []byte(mark)))})
	r := openRig(t, filepath.Join(parent, "cache"), limited(1))
	r.wantKeys()
	for name, content := range outside {
		check.Equal(t, name, r.file("../"+name), content)
	}
}

func TestLaterCleanFromJavaVoidsTheChecksums(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	check.OK(t, r.Close())
	r.write("k.0", "C")
	r.write(journalName, r.file(journalName)+"DIRTY k\nCLEAN k 1 1\nREAD unknown\n")
	check.Equal(t, "contents", r.reopen().contents(), map[string][]string{"k": {"C", "B"}})
}

func TestDamagedFirstLineCostsNothing(t *testing.T) {
	rest := strings.TrimPrefix(pairHeader, magic) + "CLEAN k 1 1\n"
	for _, first := range []string{"libcore.io.DiskLruCachf", "ï»¿" + magic, "# a note\n" + magic} {
		r := rigOf(t, pairs(), map[string]string{journalName: first + rest, "k.0": "A", "k.1": "B"})
		r.wantRecords("CLEAN k 1 1")
		r.want("k", "A", "B")
	}
}
