package main

import (
	"fmt"
	"io"
	"strconv"
	"strings"
)

// A field is one figure of a report, as a person and as a program read it. One
// without a JSON form is for people alone.
type field struct{ name, text, json string }

func number(name string, n int64) field {
	digits := strconv.FormatInt(n, 10)
	return field{name, digits, digits}
}

func byteSize(name string, n int64) field { return field{name, formatSize(n), number(name, n).json} }

// printReport prints a line for each field, or one JSON object.
func printReport(w io.Writer, asJSON bool, fields []field) error {
	var lines []string
	for _, f := range fields {
		if !asJSON {
			lines = append(lines, fmt.Sprintf("%-16s%s", strings.ReplaceAll(f.name, "_", "-"), f.text))
		} else if f.json != "" {
			lines = append(lines, fmt.Sprintf("%q:%s", f.name, f.json))
		}
	}
	text := strings.Join(lines, "\n")
	if asJSON {
		text = "{" + strings.Join(lines, ",") + "}"
	}
	_, err := fmt.Fprintln(w, text)
	return err
}
