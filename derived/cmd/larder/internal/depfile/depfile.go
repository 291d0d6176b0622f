// Package depfile reads the dependency files that gcc and clang write for -MD,
// and that many other tools imitate:
//
//	main.o: main.c my\ header.h \
//	 /usr/include/stdio.h
//	my\ header.h:
package depfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Parse returns the prerequisites of all rules, sorted and each once.
func Parse(text string) ([]string, error) {
	if strings.Contains(text, "\x00") {
		return nil, errors.New("it has a zero byte: want UTF-8 text, not UTF-16")
	}
	if !strings.Contains(text, "\n") {
		text = strings.ReplaceAll(text, "\r", "\n") // as classic Mac OS ended lines
	}
	s := scanner{rest: strings.TrimPrefix(text, "\ufeff")}
	var all []string
	rules := 0
	for s.rest != "" {
		number := s.lines + 1
		words := s.line()
		if len(words) == 0 {
			continue
		}
		prerequisites, ok := afterColon(words)
		if !ok {
			return nil, fmt.Errorf(`line %d is not a rule such as "main.o: main.c"`, number)
		}
		rules++
		if strings.TrimSuffix(words[0], ":") != ".PHONY" {
			all = append(all, prerequisites...)
		}
	}
	if rules == 0 {
		return nil, errors.New("it has no rule")
	}
	all = slices.DeleteFunc(all, func(word string) bool { return word == "|" })
	slices.Sort(all)
	return slices.Compact(all), nil
}

// afterColon returns the words that follow the targets. Compilers do not escape
// a colon in a name, so one that ends a word is taken before any other.
func afterColon(words []string) (prerequisites []string, ok bool) {
	if i := slices.IndexFunc(words, func(w string) bool { return strings.HasSuffix(w, ":") }); i >= 0 {
		return words[i+1:], true
	}
	for i, word := range words {
		if len(word) > 2 && word[1] == ':' && (word[2] == '\\' || word[2] == '/') {
			word = word[2:] // a Windows drive
		}
		if _, first, found := strings.Cut(word, ":"); found {
			return append([]string{first}, words[i+1:]...), true
		}
	}
	return nil, false
}

type scanner struct {
	rest  string
	lines int // that have been passed
}

// line returns the words of the next line and its continuations, without their escapes.
func (s *scanner) line() (words []string) {
	var word []byte
	endWord := func() {
		if len(word) > 0 {
			words = append(words, string(word))
			word = word[:0]
		}
	}
	defer endWord()
	for s.rest != "" {
		c := s.rest[0]
		s.rest = s.rest[1:]
		switch {
		case c == '\n':
			s.lines++
			return words
		case c == ' ' || c == '\t' || c == '\r':
			endWord()
		case c == '#' && len(word) == 0:
			comment, _, _ := strings.Cut(s.rest, "\n")
			s.rest = s.rest[len(comment):]
		case c == '$':
			s.rest = strings.TrimPrefix(s.rest, "$")
			word = append(word, c)
		case c == '\\':
			text, continues := s.escape()
			word = append(word, text...)
			if continues {
				endWord()
			}
		default:
			word = append(word, c)
		}
	}
	return words
}

// escape reads on after a backslash, and returns what the run of backslashes
// stands for. They are doubled only before a blank, and most are plain characters,
// as in a Windows path.
func (s *scanner) escape() (text string, continues bool) {
	after := strings.TrimLeft(s.rest, `\`)
	others := s.rest[:len(s.rest)-len(after)]
	s.rest = after
	if next, ok := strings.CutPrefix(strings.TrimPrefix(after, "\r"), "\n"); ok || after == "" {
		s.rest = next
		s.lines++
		return others, true
	}
	switch c := after[:1]; {
	case c == "#" || c == ":":
		s.rest = after[1:]
		return others + c, false
	case (c == " " || c == "\t") && len(others)%2 == 0:
		s.rest = after[1:]
		return others[:len(others)/2] + c, false
	}
	return others + `\`, false
}

// Move returns text with the names beneath each folder of from moved to the
// folder at the same index of to. The first folder that fits counts.
func Move(text string, from, to []string) string {
	escape := strings.NewReplacer(" ", `\ `, "\t", "\\\t", "#", `\#`, "$", "$$")
	var pairs []string
	for i := range min(len(from), len(to)) {
		for _, before := range []string{" ", "\t", "\n"} {
			pairs = append(pairs, before+escape.Replace(from[i])+"/", before+escape.Replace(to[i])+"/")
		}
	}
	return strings.NewReplacer(pairs...).Replace("\n" + text)[1:]
}
