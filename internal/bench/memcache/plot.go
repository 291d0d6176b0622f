package main

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/larder/larder/internal/bench/harness"
)

// The plot's measures, in pixels.
const (
	columns                 = 4
	panelWidth, panelHeight = 235, 195
	axisWidth, axisHeight   = 180, 130
	left, top               = 50, 100
)

// strokes has a style for each policy, in their order. The colours are Okabe
// and Ito's, which the colour-blind can tell apart.
var strokes = []string{
	`stroke="#d55e00" stroke-width="2.6"`,
	`stroke="#0072b2" stroke-width="1.4"`,
	`stroke="#56b4e9" stroke-width="1.4"`,
	`stroke="#009e73" stroke-width="1.4"`,
	`stroke="#cc79a7" stroke-width="1.4"`,
	`stroke="#444444" stroke-width="1.2" stroke-dasharray="4,3"`,
}

func defaultPlotPath() string {
	root := harness.Must(exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/larder/larder").Output())
	return filepath.Join(strings.TrimSpace(string(root)), "docs", "hit-ratios.svg")
}

type svg struct{ bytes.Buffer }

func (s *svg) text(x, y float64, attributes, text string) {
	fmt.Fprintf(s, `<text x="%.0f" y="%.0f" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(text))
}

func (s *svg) line(stroke string, xy ...float64) {
	points := strings.Trim(fmt.Sprintf("%.1f", xy), "[]")
	fmt.Fprintf(s, `<polyline fill="none" %s points="%s"/>`+"\n", stroke, points)
}

// drawPlot returns an SVG image with a panel for the mean and one for each trace.
func drawPlot(st *study) []byte {
	var s svg
	width, height := columns*panelWidth+20, top+(len(st.traces)/columns+1)*panelHeight-20
	fmt.Fprintf(&s, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="sans-serif" font-size="11">`+"\n"+`<rect width="%[1]d" height="%[2]d" fill="white"/>`+"\n", width, height)
	s.text(left, 28, `font-size="15" font-weight="bold"`, "Hit ratio (%) by cache size (share of the trace's distinct keys)")
	means := st.means()
	for j, p := range st.policies {
		x := float64(left + j*140)
		s.line(strokes[j], x, 50, x+22, 50)
		s.text(x+28, 54, `font-size="12"`, fmt.Sprintf("%s %.1f", p.name, means[j].mean()))
	}
	s.panel(0, fmt.Sprintf("mean of %d traces", len(st.traces)), means)
	for i, t := range st.traces {
		s.panel(i+1, t.name, st.curves[i])
	}
	s.WriteString("</svg>\n")
	return s.Bytes()
}

func (s *svg) panel(index int, title string, curves []curve) {
	x0, y0 := float64(left+index%columns*panelWidth), float64(top+index/columns*panelHeight)
	low, high := 100.0, 0.0
	for _, c := range curves {
		low, high = min(low, slices.Min(c[:])), max(high, slices.Max(c[:]))
	}
	step := 20.0
	for _, finer := range []float64{10, 5, 2, 1} {
		if high-low <= 5*finer {
			step = finer
		}
	}
	low = math.Floor(low/step) * step
	high = max(math.Ceil(high/step)*step, low+step)
	x := func(k int) float64 { return x0 + float64(k*axisWidth/(len(sizes)-1)) }
	y := func(ratio float64) float64 { return y0 + axisHeight*(high-ratio)/(high-low) }

	s.text(x0, y0-10, `font-size="12" font-weight="bold"`, title)
	for ratio := low; ratio <= high; ratio += step {
		s.line(`stroke="#dddddd"`, x0, y(ratio), x0+axisWidth, y(ratio))
		s.text(x0-6, y(ratio)+4, `text-anchor="end" fill="#555555"`, fmt.Sprint(ratio))
	}
	for k, size := range sizes {
		s.text(x(k), y0+axisHeight+16, `text-anchor="middle" fill="#555555"`, fmt.Sprintf("%d%%", size))
	}
	for j, c := range slices.Backward(curves) { // larder on top
		var points []float64
		for k, ratio := range c {
			points = append(points, x(k), y(ratio))
		}
		s.line(strokes[j], points...)
	}
}
