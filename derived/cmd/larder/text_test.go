package main

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/larder/larder/internal/check"
)

var awkward = []string{
	"\x1b]0;title\a\x1b[2J", "a\nforged line", "\r", "\u009b31m", "\x7f", "\u202egpj.exe", "\u2028", "\U000e0001",
	"\xff\xfe", "\x9b", "two words", `"`, `a\n`, "../../x", "\x00", "\ufffd",
}

func isOneLineOfText(s string) bool {
	line, ok := strings.CutSuffix(s, "\n")
	return ok && utf8.ValidString(line) && !strings.ContainsFunc(line, func(r rune) bool { return !strconv.IsPrint(r) })
}

func TestNamesStayText(t *testing.T) {
	s := newShell(t)
	for _, name := range awkward {
		s.save(name, name, "-attr", name+"="+name)
		if got := s.ok("restore", "-attr", name+"="+name, name, "-"); got != name {
			t.Errorf("%q restored as %q", name, got)
		}
		for _, printed := range []string{
			s.ok("ls", name),
			s.ok("ls", "-json", name),
			s.exits(exitNo, "restore", name, "-").err,
			s.exits(exitFailure, "save", "a", "missing/"+name).err,
			s.exits(exitUsage, "ls", "-x"+name).err,
			s.exits(exitUsage, name).err,
		} {
			if !isOneLineOfText(printed) {
				t.Errorf("%q printed %q", name, printed)
			}
		}
	}
}

func FuzzText(f *testing.F) {
	for _, s := range append(awkward, "", "plain", "naïve/名前.o", "k=v") {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		var line strings.Builder
		check.OK(t, printJSON(&line, s))
		for _, printed := range []string{word(s) + "\n", printable(s) + "\n", line.String()} {
			if !isOneLineOfText(printed) {
				t.Errorf("printed %q", printed)
			}
		}
		if unquoted, _ := strconv.Unquote(word(s)); word(s) != s && unquoted != s {
			t.Errorf("%s does not read back", word(s))
		}
		var decoded string
		if err := json.Unmarshal([]byte(line.String()), &decoded); err != nil || utf8.ValidString(s) && decoded != s {
			t.Errorf("%s reads back as %q, %v", &line, decoded, err)
		}
	})
}
