//go:build unix

package main

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
)

// recipes returns the code under each heading of the manual's recipes.
func recipes(t *testing.T) map[string]string {
	_, section, _ := strings.Cut(readFile(t, "../../../docs/command.md"), "\n## Recipes\n")
	section, _, _ = strings.Cut(section, "\n## ")
	all := map[string]string{}
	for _, match := range regexp.MustCompile("(?s)### (.*?)\n.*?```\\w+\n(.*?)```").FindAllStringSubmatch(section, -1) {
		all[match[1]] = match[2]
	}
	return all
}

func TestTheManualsRecipesWork(t *testing.T) {
	tests := map[string]func(*testing.T, string){
		"C with make": tryMakefile, "A linter or a test": tryLinter, "A generated folder": tryGenerator, "Dependencies in CI": tryDependencies,
	}
	all := recipes(t)
	check.Equal(t, "number of recipes", len(all), len(tests))
	for name, test := range tests {
		t.Run(name, func(t *testing.T) { test(t, all[name]) })
	}
}

func tryMakefile(t *testing.T, recipe string) {
	files := map[string]string{
		"Makefile":      recipe,
		"main.c":        "#include <stdio.h>\n#include \"odd #$ name.h\"\nint twice(int);\nint main(void) { printf(\"%d\", twice(N)); }\n",
		"twice.c":       "int twice(int n) { return 2 * n; }\n",
		"odd #$ name.h": "#define N 1\n",
	}
	p := newProject(t, files)
	p.need("make", "cc")
	p.install("cc", "exec "+check.Must(exec.LookPath("cc"))+` "$@"`)
	build := func(p project, script string, compiles int, want string) {
		t.Helper()
		const links = 1
		check.Equal(t, "the program's output", p.sh(compiles+links, script+" make -s -j2 CC=cc && ./app").out, want)
	}
	build(p, "", 2, "2")
	build(p, "make -s clean;", 0, "2")
	p.hit("make -q CC=cc")
	build(p, `make -s clean; echo '#define N 2' >'odd #$ name.h';`, 1, "4")
	// The restored depfile tells make of the header.
	build(p, `touch -t 200001010000 *.[cod]; echo '#define N 1' >'odd #$ name.h';`, 0, "2")
	build(p, "make -s clean; CFLAGS=-O1", 2, "2")
	build(p.checkout(files), "", 0, "2")
}

func tryLinter(t *testing.T, recipe string) {
	p := newProject(t, map[string]string{"src/lib/a.js": "", "eslint.config.js": ""})
	p.install("eslint", `! grep -r debugger "$1"`)
	p.miss(recipe)
	p.write("src/lib/a.js", "debugger")
	if r, _ := p.try(recipe); r.status != 1 {
		t.Errorf("a finding gives %+v", r)
	}
}

func tryGenerator(t *testing.T, recipe string) {
	p := newProject(t, map[string]string{"docs/index.md": "1", "mkdocs.yml": ""})
	p.install("mkdocs", "rm -rf site; cp -R docs site")
	p.miss(recipe)
	p.write("docs/new.md", "2")
	p.miss(recipe)
	check.Equal(t, "site", p.hit("rm docs/new.md;"+recipe+"ls site").out, "index.md\n")
}

func tryDependencies(t *testing.T, recipe string) {
	lock := func(text string) map[string]string { return map[string]string{"package-lock.json": text} }
	p := newProject(t, lock("1"))
	p.need("sha256sum")
	p.install("npm", "mkdir -p node_modules; cat package-lock.json >>node_modules/installs")
	p.miss(recipe)
	q := p.checkout(lock("2"))
	q.miss(recipe)
	check.Equal(t, "installs", q.read("node_modules/installs"), "12")
}
