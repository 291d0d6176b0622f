package harness

import (
	"fmt"
	"io"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

type result struct {
	name    string
	figures []float64
}

func (r result) median() float64 {
	sorted := slices.Sorted(slices.Values(r.figures))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func printHeader(w io.Writer, title string) {
	fmt.Fprintf(w, "## %s\n\n%s, %s/%s, %d CPUs. Medians; in brackets, how many times better the first figure is.\n\n",
		title, runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
	fmt.Fprint(w, "| Work | Measured | Compared with | Goal |\n|---|---|---|---|\n")
}

func printRow(w io.Writer, row Row, results []result) {
	if len(results) == 0 {
		return
	}
	cell := func(r result) string { return fmt.Sprintf("%s %s %s", r.name, figure(r.median()), row.Unit) }
	var others []string
	for _, r := range results[1:] {
		ratio := r.median() / results[0].median()
		if row.MoreIsBetter {
			ratio = 1 / ratio
		}
		text := cell(r)
		if !math.IsNaN(ratio) && !math.IsInf(ratio, 0) {
			text += fmt.Sprintf(" (%.2f×)", ratio)
		}
		others = append(others, text)
	}
	fmt.Fprintf(w, "| %s | %s | %s | %s |\n", row.Name, cell(results[0]), strings.Join(others, ", "), row.Goal)
}

// figure shows at least three significant digits, and no exponent.
func figure(v float64) string {
	decimals := 0
	for size := math.Abs(v); size < 100 && decimals < 3 && v != math.Trunc(v); size *= 10 {
		decimals++
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}
