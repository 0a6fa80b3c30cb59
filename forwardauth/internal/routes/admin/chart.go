package admin

import (
	"fmt"

	"github.com/postern/postern/forwardauth/internal/accounts/overview"
)

// The dimensions of a chart, in the units of its SVG.
const (
	barPitch    = 20
	chartHeight = 80
)

// chart has a bar for each day, with the failures (Bad) stacked on the successes (Good).
type chart struct {
	Title    string
	GoodName string // empty if the chart has only failures
	BadName  string
	Good     int64 // the total of all days
	Bad      int64
	Most     int64 // the count of the highest bar
	Width    int
	Height   int
	From     string // the first day
	Bars     []bar
}

type bar struct {
	X          int
	GoodTop    int64
	GoodHeight int64
	BadTop     int64
	BadHeight  int64
	Text       string
}

func chartOf(title string, days []overview.Day, read func(overview.Day) (good, bad int64), goodName, badName string) chart {
	const dateLayout = "2 Jan"
	c := chart{
		Title:    title,
		GoodName: goodName,
		BadName:  badName,
		Width:    barPitch * len(days),
		Height:   chartHeight,
		From:     days[0].Date.Format(dateLayout),
	}
	for _, day := range days {
		good, bad := read(day)
		c.Good += good
		c.Bad += bad
		c.Most = max(c.Most, good+bad)
	}
	for i, day := range days {
		good, bad := read(day)
		text := fmt.Sprintf("%s: %d %s", day.Date.Format(dateLayout), bad, badName)
		if goodName != "" {
			text += fmt.Sprintf(", %d %s", good, goodName)
		}
		goodTop := chartHeight - c.heightOf(good)
		c.Bars = append(c.Bars, bar{
			X:          i * barPitch,
			GoodTop:    goodTop,
			GoodHeight: c.heightOf(good),
			BadTop:     goodTop - c.heightOf(bad),
			BadHeight:  c.heightOf(bad),
			Text:       text,
		})
	}
	return c
}

// heightOf scales a count. It rounds up, so that one event among thousands is still visible.
func (c chart) heightOf(count int64) int64 {
	most := max(c.Most, 1)
	return (count*(chartHeight-2) + most - 1) / most
}
