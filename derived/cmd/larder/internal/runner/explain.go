package runner

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxReasons keeps the explanation of a switch of branches to one screen.
const maxReasons = 20

func (r *run) explain(line string) {
	if r.Explain != nil {
		r.Explain(line)
	}
}

// explainMiss compares the facts with those of this name's last successful run.
func (r *run) explainMiss(ctx context.Context) {
	if r.Explain == nil {
		return
	}
	last, ok := r.reader.Notes.LastRun(r.Name)
	if !ok {
		r.explain("miss: this is the first run of that name to be cached here")
		return
	}
	now := r.facts
	for f := range facts(last).all() {
		if f.kind == kindReported && r.Depfile != "" {
			files, _ := r.reader.Read(ctx, []string{f.name}) // one that cannot be read shows as gone
			now = now.with(files)
		}
	}
	reasons := differences(last, now)
	switch {
	case len(reasons) > maxReasons:
		reasons = append(reasons[:maxReasons], fmt.Sprintf("and %d more", len(reasons)-maxReasons))
	case len(reasons) == 0 && r.stdin.MayHaveData():
		reasons = []string{"nothing differs from the last run, but its result is gone or did not have a pipe for standard input"}
	case len(reasons) == 0:
		reasons = []string{"nothing differs from the last run, but its result is no longer in the cache"}
	}
	for _, reason := range reasons {
		r.explain("miss: " + reason)
	}
}

func differences(last, now facts) (reasons []string) {
	type subject struct {
		kind kind
		name string
	}
	var arguments [2][]string
	values := [2]map[subject]string{{}, {}}
	var order []subject
	for i, side := range []facts{last, now} {
		for f := range side.all() {
			s := subject{f.kind, f.name}
			if f.kind == kindArgument {
				arguments[i] = append(arguments[i], f.value)
				continue
			}
			if f.kind == kindReported {
				s.kind = kindInput // so that a file which is both is named once
			}
			_, seen := values[0][s]
			if _, again := values[1][s]; !seen && !again {
				order = append(order, s)
			}
			values[i][s] = f.value
		}
	}
	if !slices.Equal(arguments[0], arguments[1]) {
		reasons = append(reasons, argumentChange(arguments[0], arguments[1]))
	}
	for _, s := range order {
		was, wasThere := values[0][s]
		is, isThere := values[1][s]
		what := strings.TrimSuffix(nouns[s.kind]+" "+strconv.Quote(s.name), ` ""`)
		switch {
		case !wasThere:
			reasons = append(reasons, what+" is new")
		case !isThere:
			reasons = append(reasons, what+" is gone")
		case was != is && s.kind == kindAttribute:
			reasons = append(reasons, fmt.Sprintf("%s was %q and is now %q", what, was, is))
		case was != is:
			reasons = append(reasons, what+" changed")
		}
	}
	return reasons
}

var nouns = map[kind]string{
	kindSystem: "the system or format", kindExecutable: "the executable", kindVariable: "the variable", kindAttribute: "the attribute",
	kindOutput: "the output", kindDepfile: "the depfile", kindStdin: "standard input", kindInput: "the input",
}

// argumentChange names the part of two different command lines that lies
// between what they have in common at both ends.
func argumentChange(was, is []string) string {
	position := 0
	for len(was) > 0 && len(is) > 0 && was[0] == is[0] {
		was, is = was[1:], is[1:]
		position++
	}
	for len(was) > 0 && len(is) > 0 && was[len(was)-1] == is[len(is)-1] {
		was, is = was[:len(was)-1], is[:len(is)-1]
	}
	quote := func(args []string) string { text := fmt.Sprintf("%q", args); return text[1 : len(text)-1] }
	switch {
	case len(was) == 0:
		return fmt.Sprintf("argument %d, %s, is new", position, quote(is))
	case len(is) == 0:
		return fmt.Sprintf("argument %d, %s, is gone", position, quote(was))
	}
	return fmt.Sprintf("argument %d was %s and is now %s", position, quote(was), quote(is))
}
