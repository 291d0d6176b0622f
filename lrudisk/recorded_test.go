package lrudisk_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk"
)

// A recording is what Java's DiskLruCache finds in a directory that it wrote.
type recording struct {
	AppVersion, ValueCount int
	Size                   int64
	Entries                []recordedEntry
}

type recordedEntry struct {
	Key    string
	Values []recordedValue
}

type recordedValue struct {
	Length int
	SHA256 string
}

func survey(r *rig) recording {
	got := recording{AppVersion: r.opts.AppVersion, ValueCount: max(1, r.opts.ValueCount), Size: r.Size()}
	keys, contents := slices.Collect(r.Keys()), r.contents()
	for _, key := range keys {
		e := recordedEntry{Key: key}
		for _, v := range contents[key] {
			e.Values = append(e.Values, recordedValue{len(v), fmt.Sprintf("%x", sha256.Sum256([]byte(v)))})
		}
		got.Entries = append(got.Entries, e)
	}
	return got
}

func TestOpensWhatJavaWrote(t *testing.T) {
	paths := check.Must(filepath.Glob("../testdata/disklrucache/*.expected.json"))
	check.Equal(t, "recordings", len(paths), 10)
	for _, path := range paths {
		dir := strings.TrimSuffix(path, ".expected.json")
		t.Run(filepath.Base(dir), func(t *testing.T) {
			var want recording
			check.OK(t, json.Unmarshal(check.Must(os.ReadFile(path)), &want))
			opts := lrudisk.Options{MaxBytes: 1 << 20, AppVersion: want.AppVersion, ValueCount: want.ValueCount, LongKeys: true}
			r := openRig(t, copyDir(t, dir), opts)
			check.Equal(t, "as found", survey(r), want)
			check.OK(t, r.ForceRebuild())
			check.Equal(t, "rebuilt", survey(r.reopen()), want)
		})
	}
}

func TestLongKeysStayWithoutTheOption(t *testing.T) {
	r := openRig(t, copyDir(t, "../testdata/disklrucache/long-keys"), lrudisk.Options{MaxBytes: 100, AppVersion: 1})
	check.Equal(t, "entries", r.Len(), 5)
	check.OK(t, r.RemoveAll())
	r.wantFiles()
}

func TestJournalThatPassedThroughAnEditor(t *testing.T) {
	replace := func(from, to string) func(string) string {
		return func(s string) string { return strings.ReplaceAll(s, from, to) }
	}
	wide := func(low int) func(string) string {
		return func(s string) string {
			var b []byte
			for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(s, "\n", "\r\n"))) {
				b = append(b, byte(unit>>(8*low)), byte(unit>>(8*(1-low))))
			}
			return string(b)
		}
	}
	changes := map[string]func(string) string{
		"CRLF":            replace("\n", "\r\n"),
		"CRLF twice":      replace("\n", "\r\r\n"),
		"CR":              replace("\n", "\r"),
		"CR in places":    func(s string) string { return strings.ReplaceAll(s, "\nCLEAN", "\rCLEAN") },
		"no last newline": func(s string) string { return strings.TrimSuffix(s, "\n") },
		"CR, no last one": func(s string) string { return replace("\n", "\r")(strings.TrimSuffix(s, "\n")) },
		"trailing blanks": replace("\n", " \t\n"),
		"double spaced":   replace("\n", "\n\n"),
		"no blank line":   replace("\n\n", "\n"),
		"byte-order mark": func(s string) string { return "\ufeff" + s },
		"blank first":     func(s string) string { return "\n" + s },
		"blank last":      func(s string) string { return s + "\n\r\n" },
		"torn last":       func(s string) string { return s + "REMOVE a" },
		"control-Z":       func(s string) string { return s + "\x1a" },
		"UTF-16LE":        wide(0),
		"UTF-16BE":        wide(1),
	}
	for _, source := range []string{"../testdata/disklrucache/read-order", goldenDir} {
		want := survey(openRig(t, copyDir(t, source), pairs()))
		for name, change := range changes {
			t.Run(filepath.Base(source)+"/"+name, func(t *testing.T) {
				dir := copyDir(t, source)
				writeFiles(t, dir, map[string]string{journalName: change(string(check.Must(os.ReadFile(filepath.Join(dir, journalName)))))})
				r := openRig(t, dir, pairs())
				var records []string
				for _, e := range want.Entries {
					records = append(records, fmt.Sprintf("CLEAN %s %d %d", e.Key, e.Values[0].Length, e.Values[1].Length))
				}
				if source != goldenDir {
					r.wantRecords(records...) // Java can read it again
				}
				check.Equal(t, "contents", survey(r), want)
			})
		}
	}
}
