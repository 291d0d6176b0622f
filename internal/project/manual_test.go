package project

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
)

// filesEnding maps the names of the project's files of one kind to their text.
func filesEnding(t *testing.T, ext string) map[string]string {
	t.Helper()
	files, tree := make(map[string]string), os.DirFS(root)
	err := fs.WalkDir(tree, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(name) != ext {
			return err
		}
		text, err := fs.ReadFile(tree, name)
		files[name] = string(text)
		return err
	})
	if err != nil || len(files) == 0 {
		t.Fatalf("%d %s files: %v", len(files), ext, err)
	}
	return files
}

func TestGoCodeInTheManualIsCompiled(t *testing.T) {
	squeeze := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	var source strings.Builder
	for _, text := range filesEnding(t, ".go") {
		source.WriteString(squeeze(text))
	}
	block := regexp.MustCompile("(?s)```go\r?\n(.*?)```")
	for name, text := range filesEnding(t, ".md") {
		for _, match := range block.FindAllStringSubmatch(text, -1) {
			if !strings.Contains(source.String(), squeeze(match[1])) {
				t.Errorf("%s has code that no Go file has:\n%s", name, match[1])
			}
		}
	}
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	link := regexp.MustCompile(`\]\(([\w./-]+)(#[\w-]+)?\)`)
	code := regexp.MustCompile("`[^`]+`") // where F[T](x) is no link
	for name, text := range filesEnding(t, ".md") {
		for _, match := range link.FindAllStringSubmatch(code.ReplaceAllString(text, "code"), -1) {
			if _, err := os.Stat(path.Join(root, path.Dir(name), match[1])); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}
