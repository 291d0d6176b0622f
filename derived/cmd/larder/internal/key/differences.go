package key

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
)

// Differences returns a sentence for each thing that is not the same in last and now.
func Differences(last, now Material) (reasons []string) {
	type subject struct {
		kind Kind
		name string
	}
	var arguments [2][]string
	values := [2]map[subject]string{{}, {}}
	var order []subject
	for i, side := range []Material{last, now} {
		for p := range side.parts() {
			s := subject{p.kind, p.name}
			if p.kind == Argument {
				arguments[i] = append(arguments[i], strings.ReplaceAll(p.value, inputs.WorkingDir, "$PWD"))
				continue
			}
			if p.kind == Reported {
				s.kind = Input // so that a file which is both is named once
			}
			_, seen := values[0][s]
			if _, again := values[1][s]; !seen && !again {
				order = append(order, s)
			}
			values[i][s] = p.value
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
		case was != is && s.kind == Attribute:
			reasons = append(reasons, fmt.Sprintf("%s was %q and is now %q", what, was, is))
		case was != is:
			reasons = append(reasons, what+" changed")
		}
	}
	return reasons
}

var nouns = map[Kind]string{
	System: "the system or format", Executable: "the executable", Variable: "the variable", Attribute: "the attribute",
	Output: "the output", Depfile: "the depfile", Stdin: "standard input", Input: "the input",
	Partial: "the partly written output", Written: "the output", Kept: "among the outputs, the untouched file",
	Updated:   "the earlier output, which the command reads,",
	SystemDir: "the folder of system headers",
	Checkout:  "the checkout's path, which the result holds,",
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
