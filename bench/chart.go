package main

import (
	"bytes"
	"fmt"
	"html"
	"slices"
)

// The chart's measures, in pixels.
const (
	chartColumns = 3
	chartMargin  = 16
	chartHeader  = 52
	panelWidth   = 290
	labelWidth   = 56
	barLength    = 180
	barPitch     = 17
	panelGap     = 38
)

// chart draws a panel of bars for each program.
func (rep report) chart() []byte {
	var panels []figures
	add := func(suite, workload string, peers ...peer) {
		var bars figures
		for _, p := range peers {
			if f, ok := rep.Figures.find(key{suite, workload, p.name, opTime.name}); ok {
				bars = append(bars, f)
			}
		}
		if len(bars) > 0 {
			panels = append(panels, bars)
		}
	}
	for _, p := range programs() {
		add("programs", p.String(), ours, java, glibc, unlocked)
	}

	var body bytes.Buffer
	y := chartHeader + chartMargin
	for row := range slices.Chunk(panels, chartColumns) {
		tallest := 0
		for i, bars := range row {
			drawPanel(&body, chartMargin+i*panelWidth, y, bars)
			tallest = max(tallest, len(bars))
		}
		y += tallest*barPitch + panelGap
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12" fill="#222">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%[3]d" y="24" font-size="15" font-weight="bold">Nanoseconds an operation: shorter is faster</text>
<text x="%[3]d" y="42" fill="#666">Medians, with the range of the repeats. Each panel has its own scale. %[4]s</text>
%[5]s</svg>
`, 2*chartMargin+chartColumns*panelWidth, y-chartMargin, chartMargin, html.EscapeString(rep.Setup.Machine), body.Bytes())
}

func drawPanel(w *bytes.Buffer, x, y int, bars figures) {
	var most float64
	for _, f := range bars {
		most = max(most, slices.Max(f.Samples))
	}
	fmt.Fprintf(w, `<g transform="translate(%d %d)"><text font-weight="bold">%s/%s</text>`+"\n", x, y, bars[0].Suite, bars[0].Workload)
	for i, f := range bars {
		colour := "#b4bcc6"
		if f.Peer == ours.name {
			colour = "#1f7ae0"
		}
		scale := barLength / most
		low, high := labelWidth+scale*slices.Min(f.Samples), labelWidth+scale*slices.Max(f.Samples)
		fmt.Fprintf(w, `<g transform="translate(0 %d)"><text y="4">%s</text><rect x="%d" y="-6" width="%.1f" height="12" fill="%s"/>`+
			`<path d="M%.1f 0H%.1f" stroke="#222"/><text x="%.1f" y="4">%s</text></g>`+"\n",
			(i+1)*barPitch-2, f.Peer, labelWidth, scale*f.Value, colour, low, high, high+4, number(f.Value))
	}
	w.WriteString("</g>\n")
}
