package depfile_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/derived/cmd/larder/internal/depfile"
	"github.com/larder/larder/internal/check"
)

var wellFormed = map[string][]string{
	"a.o: a.c b.h \\\n c.h\n":                {"a.c", "b.h", "c.h"},
	"\ufeffa.o: a.c \\\r\n b.h\r\nb.h:\r\n":  {"a.c", "b.h"},
	"a.o a.d : a.c\\\n\tb.h\n\nb.o: b.h c.h": {"a.c", "b.h", "c.h"},
	"a.o \\\n a.d: \\\n a.c \\":              {"a.c"},
	"a.o: a.c \\\r b.h\rb.h:\r":              {"a.c", "b.h"},
	".PHONY : all\na.o: a.c":                 {"a.c"},
	"a.o:a.c b.h":                            {"a.c", "b.h"},
	"a.o:":                                   nil,
	"a.o:: a.c | gen.h":                      {"a.c", "gen.h"},
	"# env-dep:A=b: c\na.o: a#b # why\n":     {"a#b"},
	".PHONY: all\na.o: a.c":                  {"a.c"},
	`m\ o:x.o: a\ b.h c\#d.h e$$f.h g:h.h`:   {"a b.h", "c#d.h", "e$f.h", "g:h.h"},
	`a.o: i\j.h k\\\ l.h u\\#v.h w*%=;.h x:`: {`i\j.h`, `k\ l.h`, `u\#v.h`, "w*%=;.h", "x:"},
	`C:\o\a.o: C:\src\a.c D\:/b.h \\host\c`:  {`C:\src\a.c`, "D:/b.h", `\\host\c`},
	"a.o: o\\\tp.h caf\xe9.h 名\u00a0前.h":     {"caf\xe9.h", "o\tp.h", "名\u00a0前.h"},
}

func TestParseReadsWhatCompilersWrite(t *testing.T) {
	for text, want := range wellFormed {
		got, err := depfile.Parse(text)
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("Parse(%q) = %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestParseNamesWhatIsWrong(t *testing.T) {
	for text, want := range map[string]string{
		"": "no rule", "# nothing\n": "no rule", "a.o: a.c \\\n b.h\nc.h\n": "line 3", `C:\a.c`: "line 1", "\xff\xfea\x00:\x00": "UTF-16",
	} {
		if _, err := depfile.Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q): got %v, want %q", text, err, want)
		}
	}
}

func TestMoveChangesOnlyWholeFolders(t *testing.T) {
	got := depfile.Move("/a\\ b/x.o: /a\\ b/x.c /a\\ bc/y.h /z/a\\ b/z.h\n/a\\ b/x.c:", []string{"/a b"}, []string{"/$c"})
	check.Equal(t, "text", got, "/$$c/x.o: /$$c/x.c /a\\ bc/y.h /z/a\\ b/z.h\n/$$c/x.c:")
}

// Any name that is escaped as gcc does it is read back.
func FuzzParse(f *testing.F) {
	for text := range wellFormed {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, name string) {
		_, _ = depfile.Parse(name)
		if name == "" || name == "|" || strings.ContainsAny(name, "\x00\r\n") || strings.HasSuffix(name, `\`) || strings.Contains(name, `\:`) {
			return // which the syntax cannot express
		}
		var escaped string
		for _, c := range []byte(name) {
			switch c {
			case ' ', '\t':
				escaped += escaped[len(strings.TrimRight(escaped, `\`)):] + `\`
			case '#':
				escaped += `\`
			case '$':
				escaped += "$"
			}
			escaped += string([]byte{c})
		}
		check.Equal(t, "names", check.Must(depfile.Parse("a.o: "+escaped+"\n")), []string{name})
	})
}
