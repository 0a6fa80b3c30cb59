package admin

import (
	"fmt"

	"github.com/postern/postern/forwardauth/internal/accounts/overview"
)

// The units of a chart's SVG.
const (
	barPitch    = 20
	chartHeight = 80
)

// chart is a bar for each day, with the bad stacked on the good.
type chart struct {
	Title, GoodName, BadName string
	Good, Bad, Most          int64
	Width, Height            int
	From                     string
	Bars                     []bar
}

type bar struct {
	X                                      int
	GoodTop, GoodHeight, BadTop, BadHeight int64
	Text                                   string
}

func chartOf(title string, days []overview.Day, read func(overview.Day) (good, bad int64), goodName, badName string) chart {
	const date = "2 Jan"
	c := chart{
		Title:    title,
		GoodName: goodName,
		BadName:  badName,
		Width:    barPitch * len(days),
		Height:   chartHeight,
		From:     days[0].Date.Format(date),
	}
	for _, day := range days {
		good, bad := read(day)
		c.Good = c.Good + good
		c.Bad = c.Bad + bad
		c.Most = max(c.Most, good+bad)
	}
	// Rounded up, so that one among thousands still shows.
	height := func(count int64) int64 { return (count*(chartHeight-2) + max(c.Most, 1) - 1) / max(c.Most, 1) }
	for i, day := range days {
		good, bad := read(day)
		text := fmt.Sprintf("%s: %d %s", day.Date.Format(date), bad, badName)
		if goodName != "" {
			text += fmt.Sprintf(", %d %s", good, goodName)
		}
		goodTop := chartHeight - height(good)
		c.Bars = append(c.Bars, bar{
			X:          i * barPitch,
			GoodTop:    goodTop,
			GoodHeight: height(good),
			BadTop:     goodTop - height(bad),
			BadHeight:  height(bad),
			Text:       text,
		})
	}
	return c
}
