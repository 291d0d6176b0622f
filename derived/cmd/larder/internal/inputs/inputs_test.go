package inputs_test

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/notes"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/internal/check"
)

// newReader makes a folder with these files the working directory. "a -> b" is a link.
func newReader(t *testing.T, names ...string) inputs.Reader {
	dir := filepath.Join(t.TempDir(), "[odd] {name}")
	check.OK(t, os.Mkdir(dir, 0o777))
	t.Chdir(dir)
	for _, name := range names {
		name, target, isLink := strings.Cut(name, " -> ")
		check.OK(t, os.MkdirAll(filepath.Dir(name), 0o777))
		if !isLink {
			check.OK(t, os.WriteFile(name, []byte(name), 0o666))
		} else if err := os.Symlink(target, name); err != nil {
			t.Skipf("needs symbolic links: %v", err)
		}
	}
	n := notes.Open(t.TempDir(), slog.New(slog.DiscardHandler))
	t.Cleanup(n.Close)
	return inputs.Reader{Checkout: check.Must(inputs.Here()), Notes: n}
}

func paths(t *testing.T, r inputs.Reader, patterns ...string) string {
	t.Helper()
	snapshot, err := r.Match(t.Context(), patterns)
	check.OK(t, err)
	var all []string
	for _, f := range snapshot.Files {
		all = append(all, f.Path)
	}
	return strings.Join(all, " ")
}

func TestPatternsAndFolders(t *testing.T) {
	r := newReader(t, "a.c", ".b.c", "src/c.c", "src/deep/d.c", "src/deep/e.h", "src/out/o.c", "src/gen.c", "x1/f")
	r.Except = []string{"src/out/", "./src/gen.c", "bin/app"}
	check.OK(t, os.Mkdir("bin", 0o777))
	for pattern, want := range map[string]string{
		"src/**.c": "src/c.c src/deep/d.c", "{x1/**,**.h}": "src/deep/e.h x1/f", "*.c": ".b.c a.c", "**/*.c": ".b.c a.c src/c.c src/deep/d.c", "src/**": "src/c.c src/deep/d.c src/deep/e.h",
		"./src/": "src/c.c src/deep/d.c src/deep/e.h", "src/*/*.{h,x}": "src/deep/e.h", "x[0-9]": "x1/f", "src/*/": "src/deep/d.c src/deep/e.h",
		"src/gen.c": "src/gen.c", "src/../?.c": "src/../a.c", "{src/{gen,c}.c,a.c}": "a.c src/c.c",
		".": ".b.c a.c src/c.c src/deep/d.c src/deep/e.h x1/f",
	} {
		check.Equal(t, pattern, paths(t, r, pattern), want)
		check.Equal(t, "absolute "+pattern, paths(t, r, check.Must(os.Getwd())+"/"+pattern), want)
	}
	for _, pattern := range []string{"absent", "absent/**", "a.c/x", "a.c/*", "**/*.go", "src/g*", "{a", "s**.c", "![a"} {
		_, err := r.Match(t.Context(), []string{"a.c", pattern})
		check.Is(t, err, inputs.ErrPattern)
	}
}

func TestGitAndExclusionsAreLeftOut(t *testing.T) {
	r := newReader(t, ".git/HEAD", ".gitignore", "a.py", "lib/.git", "lib/b.py", "lib/cache/b.pyc", "!odd")
	for patterns, want := range map[string]string{
		".":                              "!odd .gitignore a.py lib/b.py lib/cache/b.pyc",
		"lib .git":                       ".git/HEAD lib/b.py lib/cache/b.pyc",
		"{.git,none}/*":                  ".git/HEAD",
		"lib !**/cache":                  "lib/b.py",
		"!**.pyc lib":                    "lib/b.py lib/cache",
		"**/*.py* !lib/":                 "a.py",
		"*/cache/b.pyc *.py !**/cache/x": "a.py lib/cache/b.pyc",
		"a.py ./!odd !a.py":              "!odd a.py",
	} {
		check.Equal(t, patterns, paths(t, r, strings.Fields(patterns)...), want)
	}
}

func TestOnlyWholePathsIntoTheCheckoutAreMadePortable(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the samples are Unix paths")
	}
	checkout := newReader(t).Checkout
	for text, want := range map[string]string{
		"DIR": "@", "-IDIR/inc": "-I@/inc", "-isystemDIR": "-isystem@", "--map=DIR=.": "--map=@=.", "/bin:DIR/a:DIR/b": "/bin:@/a:@/b", "cat 'DIR/a'": "cat '@/a'",
		"-IDIR-deps/inc": "-IDIR-deps/inc", "libDIR/a.c": "libDIR/a.c", "-I/mntDIR": "-I/mntDIR", "-I..DIR": "-I..DIR",
	} {
		spell := strings.NewReplacer("DIR", checkout.Dir(), "@", inputs.WorkingDir).Replace
		check.Equal(t, text, checkout.Portable(spell(text)), spell(want))
	}
}

func TestLinksAreFollowedButNotInCircles(t *testing.T) {
	r := newReader(t, "a/x.c", "b/y.c", "a/b -> ../b", "a/again -> ../b", "b/a -> ../a", "a/here -> .", "a/gone.c -> nowhere", "a/self.c -> self.c")
	check.Equal(t, "pattern", paths(t, r, "a/**/*.c"), "a/again/y.c a/b/y.c a/gone.c a/self.c a/x.c")
	before := check.Must(r.Match(t.Context(), []string{"a"})).Files
	check.OK(t, os.WriteFile("b/y.c", nil, 0o666))
	check.Equal(t, "change", inputs.FirstChange(before, check.Must(r.Match(t.Context(), []string{"a"})).Files), "a/again/y.c")
}

func TestALinkThatLeadsUpIsFollowedOnce(t *testing.T) {
	r := newReader(t, "a.h", "include/project -> ..")
	check.Equal(t, "pattern", paths(t, r, "include/**/*.h"), "include/project/a.h")
	check.Equal(t, "folder", paths(t, r, "include"), "include/project include/project/a.h include/project/include/project")
}

func TestANameNeedNotBeUTF8(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("other systems refuse such names")
	}
	check.Equal(t, "paths", paths(t, newReader(t, "d\xff/\xfe.c"), "**/*.c"), "d\xff/\xfe.c")
}

func TestAnEditThatKeepsTheSizeAndTheTimeIsSeen(t *testing.T) {
	r := newReader(t, "a")
	for i := range 100 {
		content := fmt.Appendf(nil, "%02d", i)
		check.OK(t, os.WriteFile("a", content, 0o666))
		if runtime.GOOS != "windows" { // which has no change time
			check.OK(t, os.Chtimes("a", time.Time{}, time.Unix(1e9, 0)))
		}
		check.Equal(t, "digest", check.Must(r.Read(t.Context(), "a")).Files[0].Digest, sha256.Sum256(content))
	}
}

func TestADigestIsNotedOnlyOnceItsFileIsAtRest(t *testing.T) {
	r := newReader(t, "a")
	info, dir := check.Must(stamp.Stat("a")), check.Must(os.Getwd())
	for noted := false; !noted; {
		check.Must(r.Read(t.Context(), "a"))
		_, noted = r.Notes.Digest(dir, "a", info.Stamp)
	}
	if age := time.Since(info.LatestChange()); age < 100*time.Millisecond {
		t.Errorf("it was noted after %v", age)
	}
	// From then on the note is believed, and the file is not read.
	r.Notes.SetDigest(dir, "a", info.Stamp, [32]byte{1})
	check.Equal(t, "digest", check.Must(r.Read(t.Context(), "a")).Files[0].Digest, [32]byte{1})
	check.Equal(t, "digest in a folder", check.Must(r.Read(t.Context(), ".")).Files[0].Digest, [32]byte{1})
}

func TestNowSeparatesEarlierChangesFromLaterOnes(t *testing.T) {
	r := newReader(t, "a")
	if check.Must(stamp.Stat("a")).LatestChange().Nanosecond() == 0 {
		t.Skip("this file system keeps whole seconds")
	}
	for range 20 {
		start := inputs.Now()
		file := check.Must(r.Read(t.Context(), "a")).Files[0]
		check.Equal(t, "before", file.ChangedSince(start), false)
		check.OK(t, os.WriteFile("a", nil, 0o666))
		check.Equal(t, "after", file.ChangedSince(start), true)
	}
}
