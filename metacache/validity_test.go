package metacache

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
)

// watchToken returns a check of whether a step has changed the token.
func watchToken(t *testing.T, validity Validity) func(step string, want bool) {
	t.Helper()
	last, err := validity()
	if err != nil {
		t.Fatal(err)
	}
	return func(step string, want bool) {
		t.Helper()
		token, err := validity()
		if err != nil || (token != last) != want {
			t.Errorf("after %s: changed %v, want %v (error %v)", step, token != last, want, err)
		}
		last = token
	}
}

func putText(t *testing.T, path, text string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, []byte(text), 0o666)); err != nil {
		t.Fatal(err)
	}
}

// Tokens name files on disk, so they must never change.
func TestTokensAreStable(t *testing.T) {
	fixed, _ := Fixed("v1")()
	combined, _ := Combine(Fixed("v1"))()
	for want, got := range map[string]Token{
		"601d5476e2ccfe2c87a2bba7a322659734a05749": TokenOf("ab", "c"),
		"3fafa1cf2f19a7c1129beb20cf0983f73a489a22": TokenOf("a", "bc"),
		"bb0ae9a672ac16ed17fed294ac27345d3bd9968c": fixed,
		"686415ab88eccd8a941e8710dcc379ac7864bf76": combined,
	} {
		if parsed, ok := parseToken(want); got.String() != want || parsed != got || !ok {
			t.Errorf("got %v, want %s", got, want)
		}
		for _, other := range []string{strings.ToUpper(want), want[2:], want + "00", want + ".tmp"} {
			if _, ok := parseToken(other); ok {
				t.Errorf("%q passes for a token", other)
			}
		}
	}
}

func TestFilesFollowsPathAndContent(t *testing.T) {
	t.Chdir(t.TempDir())
	changed := watchToken(t, Files("config", "config/beneath"))
	putText(t, "config", "")
	changed("creating it empty", true)
	putText(t, "config", "a")
	changed("writing", true)
	putText(t, "config", "a")
	changed("writing the same", false)
	putText(t, "config", "b")
	changed("writing as much", true)
	t.Chdir(t.TempDir())
	putText(t, "config", "b")
	changed("moving to a copy", true)

	for path, want := range map[string]string{".": "not a regular file", "": "empty path"} {
		if _, err := Files(path)(); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v", path, err)
		}
	}
}

func TestFileContentsHoldsInAnotherCheckout(t *testing.T) {
	var root string
	name := "config"
	checkOut := func() {
		root = t.TempDir()
		putText(t, filepath.Join(root, name), "a")
		putText(t, filepath.Join(root, "sub", "rules"), "b")
		t.Chdir(root)
	}
	checkOut()
	changed := watchToken(t, func() (Token, error) {
		return FileContents(filepath.Join(root, name), "sub/rules", "optional")()
	})
	checkOut()
	changed("moving", false)
	putText(t, name, "b")
	putText(t, "sub/rules", "a")
	changed("swapping the contents", true)
	putText(t, "optional", "")
	changed("creating one empty", true)
	check.OK(t, os.Rename(name, "other"))
	name = "other"
	changed("renaming one", true)

	for _, path := range []string{".", ""} {
		_, err := FileContents(path)()
		check.Is(t, err, ErrInvalid)
	}
}

func TestANameMayHaveHyphens(t *testing.T) {
	dir := t.TempDir()
	for _, found := range []bool{false, true} {
		c := check.Must(Open[int, int]("my-linter", Fixed("1"), Options{Dir: dir}))
		_, replaced := c.Set(1, 1)
		check.Equal(t, "an earlier run's entry is found", replaced, found)
		check.OK(t, c.Close())
	}
}

// enterByLink makes dir the working directory, under another name in $PWD.
func enterByLink(t *testing.T, dir string) {
	t.Helper()
	link := filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(dir, link); err != nil || runtime.GOOS == "windows" {
		t.Skip("no symbolic links that .. follows:", err)
	}
	t.Chdir(link)
}

func TestFilesReadsWhatTheProgramWould(t *testing.T) {
	enterByLink(t, t.TempDir())
	changed := watchToken(t, Files("../config"))
	check.OK(t, os.WriteFile("../config", nil, 0o666))
	changed("creating it", true)
}

func TestCombineFollowsEachPart(t *testing.T) {
	var second Token
	var failure error
	both := Combine(Fixed("v1"), func() (Token, error) { return second, failure })
	changed := watchToken(t, both)
	changed("nothing", false)
	second[19]++
	changed("a part's change", true)
	failure = io.EOF
	if _, err := both(); !errors.Is(err, io.EOF) {
		t.Errorf("got %v", err)
	}
}

func TestExecutableIsTheBuildID(t *testing.T) {
	self, err := os.Executable()
	check.OK(t, err)
	program, err := os.ReadFile(self)
	check.OK(t, err)
	id := regexp.MustCompile(`[\w-]{20}(/[\w-]{20}){3}`).Find(program[:32<<10])
	if id == nil {
		t.Skip("the test was linked without a build ID")
	}
	if got, err := Executable(); got != TokenOf("executable", string(id)) || err != nil {
		t.Errorf("Executable() = %v, %v, which is not that of %s", got, err, id)
	}
}

func TestAProgramWithoutABuildIDIsHashed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "program")
	head := "\xff Go build ID: \"redacted\"\n \xff" + strings.Repeat("x", 40<<10)
	putText(t, path, head+"1")
	changed := watchToken(t, func() (Token, error) {
		id, err := programID(path)
		return TokenOf(id), err
	})
	putText(t, path, head+"2")
	changed("a change at its end", true)
}

func TestProgramsGetFoldersOfTheirOwn(t *testing.T) {
	one, two := filepath.ToSlash(t.TempDir())+"/main.go", filepath.ToSlash(t.TempDir())+"/main.go"
	seen := map[string]bool{}
	for _, tc := range []struct{ importPath, file, prefix string }{
		{"example.com/a/lint", one, "lint-"},
		{"example.com/b/lint", one, "lint-"},
		{"command-line-arguments", one, "main_go-"},
		{"", two, "main_go-"},
		{"command-line-arguments", "./main.go", "main_go-"},
	} {
		got, err := programFolder(tc.importPath, tc.file)
		if err != nil || seen[got] || !strings.HasPrefix(got, tc.prefix) {
			t.Errorf("programFolder(%q, %q) = %q, %v", tc.importPath, tc.file, got, err)
		}
		seen[got] = true
	}
	if moved, _ := programFolder("example.com/a/lint", two); !seen[moved] {
		t.Error("a program's folder depends on where it was built")
	}
}
