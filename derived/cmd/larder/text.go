package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Names, attributes and paths are arbitrary bytes, and may come from another
// machine. Everything printed passes through this file, so that none of it can
// move a terminal's cursor, reorder its text or forge a line.

// word returns s as one field of a listing: as it is, or else as a Go string
// literal.
func word(s string) string {
	if s == "" || strings.ContainsAny(s, ` "=\`) || printable(s) != s {
		return strconv.Quote(s)
	}
	return s
}

// printable replaces whatever is not visible text in s with Go's escapes.
func printable(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if strconv.IsPrint(r) && (r != utf8.RuneError || n > 1) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.Quote(s[:n]), `"`))
		}
		s = s[n:]
	}
	return b.String()
}

// printJSON writes v as one line. It also escapes the characters, such as C1
// controls and bidirectional overrides, that encoding/json lets through.
func printJSON[T any](w io.Writer, v T) error {
	data, err := json.Marshal(v)
	if err != nil {
		return err
	}
	line := make([]byte, 0, len(data)+1)
	for _, r := range string(data) {
		if strconv.IsPrint(r) {
			line = utf8.AppendRune(line, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	_, err = w.Write(append(line, '\n'))
	return err
}

// withoutCredentials blanks the user, password and query of a URL in s, a
// message that quotes an argument: a URL can be typed in the wrong place.
func withoutCredentials(s string) string {
	before, rest, isURL := strings.Cut(s, "://")
	if !isURL {
		return s
	}
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		rest = "xxxxx" + rest[at:]
	}
	if address, query, ok := strings.Cut(rest, "?"); ok {
		rest = address + "?xxxxx"
		if quote := strings.LastIndexByte(query, '"'); quote >= 0 {
			rest += query[quote:]
		}
	}
	return before + "://" + rest
}
