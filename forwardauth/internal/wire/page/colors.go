package page

import (
	"fmt"
	"math"
)

// color is red, green and blue, from 0 to 255.
type color [3]float64

// The backgrounds of style.css.
var (
	white, black = color{255, 255, 255}, color{}
	lightPage    = color{0xf4, 0xf5, 0xf3}
	darkCard     = color{0x1a, 0x21, 0x1f}
)

// readable is the contrast that WCAG asks of text.
const readable = 4.5

// brandStyle overrides the accent. Any colour will do, since it is darkened for
// light pages and lightened for dark ones until text in it can be read.
func brandStyle(hex string) string {
	var r, g, b uint8
	if _, err := fmt.Sscanf(hex, "#%02x%02x%02x", &r, &g, &b); err != nil {
		return ""
	}
	brand := color{float64(r), float64(g), float64(b)}
	lightTint := white.toward(brand, 0.08)
	darkTint := darkCard.toward(brand, 0.1)
	return fmt.Sprintf(":root{--accent:%s;--tint:%s}@media (prefers-color-scheme:dark){:root{--accent:%s;--tint:%s;--on-accent:#000000}}",
		brand.readableOn(black, lightTint, lightPage), lightTint, brand.readableOn(white, darkTint, darkCard), darkTint)
}

func (c color) readableOn(extreme, one, other color) color {
	for share := 0.0; share < 1; share += 0.02 {
		if tried := c.toward(extreme, share); min(tried.contrast(one), tried.contrast(other)) >= readable {
			return tried
		}
	}
	return extreme
}

func (c color) toward(other color, share float64) color {
	for i := range c {
		c[i] = math.Round(c[i] + (other[i]-c[i])*share)
	}
	return c
}

func (c color) contrast(other color) float64 {
	one := c.luminance() + 0.05
	two := other.luminance() + 0.05
	return max(one, two) / min(one, two)
}

func (c color) luminance() (sum float64) {
	for i, weight := range [3]float64{0.2126, 0.7152, 0.0722} {
		if level := c[i] / 255; level <= 0.04045 {
			sum += weight * level / 12.92
		} else {
			sum += weight * math.Pow((level+0.055)/1.055, 2.4)
		}
	}
	return sum
}

func (c color) String() string { return fmt.Sprintf("#%02x%02x%02x", int(c[0]), int(c[1]), int(c[2])) }
