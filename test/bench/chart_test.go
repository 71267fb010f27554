package bench

import (
	"fmt"
	"slices"
)

var panels = []struct{ workload, unit, title string }{
	{"distant-256-writers", "appends/s", "256 writers with S3 50 ms away: appends/s (more is better)"},
	{"distant-64-writers", "p50-ms", "64 pausing writers with S3 50 ms away: median latency in ms (less is better)"},
	{"sustained", "appends/s", "256 writers, 256 bytes: appends/s (more is better)"},
	{"one-writer", "p50-ms", "One writer: median latency in ms (less is better)"},
	{"1000-followers", "delivery-p99-ms", "1,000 followers: p99 delivery in ms (less is better)"},
	{"64-KiB", "MB/s", "64 KiB appends: MB/s (more is better)"},
	{"cold-replay", "read-MB/s", "Cold replay: MB/s (more is better)"},
}

// chart draws a panel of bars for each headline workload that was run.
func chart(all []outcome) []byte {
	const width, labelWidth, barWidth, row = 720, 150, 490, 20
	var body []byte
	y := 0
	for _, p := range panels {
		bars := slices.DeleteFunc(slices.Clone(all), func(o outcome) bool { return o.Workload != p.workload || o.Figures == nil })
		longest := 0.0
		for _, o := range bars {
			longest = max(longest, o.Figures[p.unit])
		}
		if longest == 0 {
			continue
		}
		y += 2 * row
		body = fmt.Appendf(body, "<text x='10' y='%d' font-weight='bold'>%s</text>\n", y-8, p.title)
		for _, o := range bars {
			name, colour, value := o.System, "#9aa5b1", o.Figures[p.unit]
			if name == standard || name == express {
				name, colour = "Millrace "+name, "#1f6feb"
			}
			length, decimals := max(int(barWidth*value/longest), 1), 0
			if value < 20 {
				decimals = 1
			}
			body = fmt.Appendf(body, "<text x='%d' y='%d' text-anchor='end'>%s</text><rect x='%d' y='%d' width='%d' height='15' fill='%s'/><text x='%d' y='%d'>%.*f</text>\n",
				labelWidth-8, y+12, name, labelWidth, y, length, colour, labelWidth+length+6, y+12, decimals, value)
			y += row
		}
	}
	return fmt.Appendf(nil, "<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' font-family='sans-serif' font-size='13'>\n"+
		"<rect width='100%%' height='100%%' fill='white'/>\n%s</svg>\n", width, y+row, body)
}
