//go:build unix

package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
)

func TestAHitNeverUndoesAnEditToWhatIsRewrittenInPlace(t *testing.T) {
	p := newProject(t, nil)
	for _, flags := range []string{
		"-in src/a -out src/a", "-in src -out src", "-in 'src/*' -out src/a", "-in . -out src", "-in 'src/[a]' -out src", "-in ../*/src/a -out src/a",
	} {
		q := p.checkout(map[string]string{"src/a": "one", "src/b": "b"})
		run := "larder run fmt " + strings.Replace(flags, "../*", "../"+filepath.Base(q.dir), 1) + ` -- tool 'tr a-z A-Z <src/a >$RUNS.a; cp $RUNS.a src/a' "` + flags + `"`
		q.sh(1, run)
		q.write("src/a", "two")
		q.sh(1, run)
		check.Equal(t, flags, q.read("src/a"), "TWO")
		q.write("src/a", "one")
		q.hit(run)
		check.Equal(t, flags+", a hit", q.read("src/a"), "ONE")
		q.write("src/a", "one")
		q.write("src/b", "edited")
		q.try(run)
		check.Equal(t, flags+", the other file", q.read("src/b"), "edited")
	}
}

func TestAReportedFileIsLeftOutOnlyIfTheCommandMadeIt(t *testing.T) {
	p := newProject(t, map[string]string{"a.h": "1", "build/config.h": "1"})
	const run = `larder run x -depfile build/d -out build -out build/../b -- tool '
		echo "o: build/../a.h build/config.h build/made.h" >build/d; echo >build/made.h; cat a.h build/config.h >b'`
	p.miss(run)
	for _, name := range []string{"a.h", "build/config.h"} {
		p.write(name, "2")
		p.miss(run)
	}
	check.Equal(t, "output", p.hit("rm b build/made.h;"+run+"; cat b").out, "22")
}

func TestAnOutputFileBehindALinkIsRestoredThroughIt(t *testing.T) {
	p := newProject(t, map[string]string{"real": ""})
	const run = `larder run x -out link -- tool 'echo 1 >link'`
	p.sh(1, "ln -s real link;"+run)
	check.Equal(t, "content", p.hit("echo stale >real;"+run+"; test -L link && cat real").out, "1\n")
}

func TestAnOutputFolderBehindALinkIsRestoredThroughIt(t *testing.T) {
	p := newProject(t, map[string]string{"real/old": ""})
	const run = `larder run x -out dist -- tool 'rm -f dist/*; echo 1 >dist/new'`
	p.sh(1, "ln -s real dist;"+run)
	check.Equal(t, "listing", p.hit("echo stale >real/new;"+run+"; test -L dist && ls real && cat real/new").out, "new\n1\n")
}

func TestALinkWhereTheStoredRunHadNoneIsTreatedAsTheCommandWould(t *testing.T) {
	p := newProject(t, nil)
	const folder, file = `larder run x -out dist -- tool 'mkdir -p dist; echo 1 >dist/a'`, `larder run x -out f -- tool 'echo 2 >f'`
	p.sh(2, folder+";"+file)
	q := p.checkout(map[string]string{"real/a": "stale", "behind": "stale"})
	q.hit("ln -s real dist;" + folder)
	q.miss("test -L f || ln -s behind f;" + file)
	check.Equal(t, "content", q.hit("test -L dist && test -L f && cat real/a behind").out, "1\n2\n")
}

func TestFilesBesideGeneratedOnesAreLeftAlone(t *testing.T) {
	files := map[string]string{"api": "1", "src/hand.c": "mine", "src/deep/hand.c": "mine"}
	p := newProject(t, files)
	const run = `larder run x -explain -in api -out src -- tool 'mkdir -p src/gen; cp api src/api.c; cp api src/deep/api.c; cp api src/gen/a; ln -sf api.c src/link'`
	p.miss(run)
	q := p.checkout(files)
	q.hit("touch -t 200001010000 src/hand.c old;" + run + `; test ! src/hand.c -nt old`)
	check.Equal(t, "content", q.hit("cd src; cat api.c deep/api.c gen/a link hand.c").out, "1111mine")

	p.write("src/hand.c", "edited")
	p.wantText(p.miss(run).err, `the untouched file "src/hand.c" changed`)
	p.write("src/deep/new.c", "new")
	p.miss(run)
	check.Equal(t, "the user's files", p.read("src/hand.c")+p.read("src/deep/new.c"), "editednew")
}

func TestAHitDeletesOnlyWhatARunMade(t *testing.T) {
	p := newProject(t, map[string]string{"s": "a"})
	const run = `larder run x -explain -in s -out gen -- tool 'mkdir -p gen/sub; rm -f gen/sub/?; touch gen/sub/$(cat s)'`
	p.miss(run)
	p.miss("echo b >s;" + run)
	check.Equal(t, "listing", p.hit("printf a >s;"+run+"; ls gen/sub").out, "a\n")
	for _, name := range []string{"gen/hand", "gen/sub/hand"} {
		p.write(name, "mine")
		p.wantText(p.miss(run).err, "a hit would delete")
		check.Equal(t, name, p.read(name), "mine")
	}
}

func TestAFolderThatIsMadeEmptyBeforehandIsNoInput(t *testing.T) {
	newProject(t, map[string]string{"a": ""}).miss(`mkdir -p bin; larder run x -in . -out bin -- tool 'echo $$ >bin/app'`)
}

func TestAFormattersHitTouchesOnlyWhatItDid(t *testing.T) {
	files := map[string]string{"src/a": "one", "src/b": "b", "src/c": ""}
	p := newProject(t, files)
	const format, prune = `larder run x -in src -out src -- tool 'echo ONE >src/a'`, `larder run x -in src -out src -- tool 'rm src/c'`
	p.sh(2, format+";"+prune)
	q := p.checkout(files)
	check.Equal(t, "content", q.hit("touch -t 200001010000 src/b old;"+format+"; test ! src/b -nt old && cat src/a").out, "ONE\n")
	check.Equal(t, "listing", q.hit(prune+"; ls src").out, "a\nb\n")
}

func TestAStaleFileInAnOutputDoesNotReachACleanCheckout(t *testing.T) {
	const run = `larder run x -in p -out dist -- tool 'mkdir -p dist; cp p/* dist'`
	p := newProject(t, map[string]string{"p/a": "1", "dist/a": "0", "dist/secret": ""})
	p.miss(run)
	q := p.checkout(map[string]string{"p/a": "1"})
	q.miss(run)
	check.Equal(t, "listing", q.hit("ls dist").out, "a\n")
	p.hit(run + "; test -e dist/secret")
}

func TestAnOutputThatIsWrittenOnlyIfItDiffersIsCached(t *testing.T) {
	p := newProject(t, map[string]string{"a": "1", "h": "1"})
	const run = `larder run x -in a -out h -out o -- tool 'cmp -s a h || cp a h; cp a o'`
	p.miss(run)
	check.Equal(t, "output", p.hit("rm o;"+run+"; cat o").out, "1")
	p.write("h", "from other inputs")
	p.miss(run)
	check.Equal(t, "the header", p.read("h"), "1")
}

func TestAHardLinkToAnInputIsNoChange(t *testing.T) {
	newProject(t, map[string]string{"a": "1"}).miss(`larder run x -in a -out b -- tool 'ln a b'`)
}

func TestAnOutputFromAnOrdinaryBuildCanBeKeptOutOfTheInputs(t *testing.T) {
	p := newProject(t, map[string]string{"a": "", "bin": "old", ".git/index": "1"})
	const build = ` -out bin -- tool 'echo $$ >bin'`
	p.wantText(p.sh(1, "larder run x -explain -in ."+build).err, `remove it once or add -in '!bin'`)
	p.miss(`larder run x -in . -in '!bin'` + build)
	p.checkout(map[string]string{"a": "", ".git/index": "2"}).hit("larder run x -in ." + build)
}
