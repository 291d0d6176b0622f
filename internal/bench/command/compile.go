package main

import (
	"bytes"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/larder/larder/internal/bench/harness"
)

const systemHeaders = "#include <errno.h>\n#include <stdint.h>\n#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n#include <unistd.h>\n"

// letFilesSettle waits until ccache, git and larder all trust the times of new files.
func letFilesSettle() { time.Sleep(1100 * time.Millisecond) }

func oneFileRow() harness.Row {
	return harness.Row{Name: "Hit, one C file", Unit: "ms", Rounds: 9, Prepare: func(dir string) []harness.Contender {
		if !has("cc", "ccache") {
			return nil
		}
		s := newShell(dir)
		s.write("main.c", systemHeaders+"int main(void) { return puts(strerror(errno)); }\n")
		letFilesSettle()
		const compile, n = " cc -O2 -MD -MP -c -o main.o main.c", 40
		run := strings.Fields("run main.o -in main.c -depfile main.d -out main.o --" + compile)
		return []harness.Contender{
			s.repeating("larder", n, append([]string{larder()}, run...)...),
			s.repeating("ccache", n, strings.Fields("ccache"+compile)...),
			s.repeating("larder with a remote", n, append([]string{larder(), "run", s.remoteFlag()}, run[1:]...)...),
		}
	}}
}

// makefile is the manual's recipe, with the wrapper as a variable.
const makefile = `CFLAGS = -O1
OBJECTS = $(patsubst %.c,%.o,$(wildcard *.c))
RUN = run $@ -in $< -depfile $*.d -out $@ --

app: $(OBJECTS)
	$(CC) $(LDFLAGS) -o $@ $^

%.o: %.c
	$(WRAPPER) $(CC) $(CPPFLAGS) $(CFLAGS) -MD -MP -c -o $@ $<

-include $(OBJECTS:.o=.d)

clean:
	rm -f app *.o *.d
`

// writeProject generates a program whose files each use the header of the one before.
func writeProject(s shell, files int) {
	s.write("Makefile", makefile)
	for i := range files {
		var header, source strings.Builder
		fmt.Fprintf(&source, "%s#include \"part%d.h\"\n#include \"part%d.h\"\n", systemHeaders, i, max(i-1, 0))
		for j := range 10 {
			inner := "(long)strlen(text)"
			if i > 0 {
				inner = fmt.Sprintf("f%d_%d(n + 1)", i-1, j)
			}
			fmt.Fprintf(&header, "long f%d_%d(long n);\n", i, j)
			fmt.Fprintf(&source, "long f%d_%d(long n) { char text[32]; snprintf(text, 32, \"%%ld\", n * %d); return atol(text) + %s; }\n", i, j, i+j, inner)
		}
		if i == files-1 {
			fmt.Fprintf(&source, "int main(void) { printf(\"%%ld\\n\", f%d_0(1)); }\n", i)
		}
		s.write(fmt.Sprintf("part%d.h", i), header.String())
		s.write(fmt.Sprintf("part%d.c", i), source.String())
	}
}

func projectRow() harness.Row {
	return harness.Row{Name: "make -j2 after make clean, 60 C files", Unit: "ms", Rounds: 7, Prepare: func(dir string) []harness.Contender {
		if !has("cc", "ccache", "make") {
			return nil
		}
		s := newShell(dir)
		writeProject(s, 60)
		letFilesSettle()
		build := func(wrapper string) (ms float64, program []byte) {
			s.run("make", "-s", "clean")
			ms = s.milliseconds(1, "make", "-s", "-j2", "WRAPPER="+wrapper)
			return ms, harness.Must(os.ReadFile(filepath.Join(s.dir, "app")))
		}
		_, want := build("")
		contender := func(name, wrapper string) harness.Contender {
			build(wrapper)
			return harness.Contender{Name: name, Measure: func() float64 {
				ms, got := build(wrapper)
				if !bytes.Equal(got, want) {
					log.Panicf("%s built another program than cc alone", name)
				}
				return ms
			}}
		}
		return []harness.Contender{contender("larder", larder()+" $(RUN)"), contender("ccache", "ccache")}
	}}
}
