package page

import (
	"fmt"
	"math"
)

// color is red, green and blue, from 0 to 255.
type color [3]float64

// The backgrounds of style.css.
var (
	white     = color{255, 255, 255}
	black     = color{0, 0, 0}
	lightPage = color{0xf4, 0xf5, 0xf3}
	darkCard  = color{0x1a, 0x21, 0x1f}
)

// minContrast is the contrast ratio that WCAG requires for text.
const minContrast = 4.5

// brandStyle returns CSS that sets the accent to the brand colour. Any colour works, because it is darkened for the
// light theme and lightened for the dark theme until text in that colour is readable.
func brandStyle(hex string) string {
	var r, g, b uint8
	if _, err := fmt.Sscanf(hex, "#%02x%02x%02x", &r, &g, &b); err != nil {
		return ""
	}
	brand := color{float64(r), float64(g), float64(b)}
	lightTint := white.mix(brand, 0.08)
	darkTint := darkCard.mix(brand, 0.1)
	lightAccent := brand.readableOn(black, lightTint, lightPage)
	darkAccent := brand.readableOn(white, darkTint, darkCard)
	return fmt.Sprintf(":root{--accent:%s;--tint:%s}@media (prefers-color-scheme:dark){:root{--accent:%s;--tint:%s;--on-accent:#000000}}",
		lightAccent, lightTint, darkAccent, darkTint)
}

// readableOn mixes c with just enough of extreme (black or white) to be readable on both backgrounds.
func (c color) readableOn(extreme, one, other color) color {
	for amount := 0.0; amount < 1; amount += 0.02 {
		if candidate := c.mix(extreme, amount); min(candidate.contrast(one), candidate.contrast(other)) >= minContrast {
			return candidate
		}
	}
	return extreme
}

// mix moves c towards other by an amount between 0 and 1.
func (c color) mix(other color, amount float64) color {
	for i := range c {
		c[i] = math.Round(c[i] + (other[i]-c[i])*amount)
	}
	return c
}

// contrast returns the WCAG contrast ratio of two colours.
func (c color) contrast(other color) float64 {
	one := c.luminance() + 0.05
	two := other.luminance() + 0.05
	return max(one, two) / min(one, two)
}

// luminance returns the relative luminance as WCAG defines it.
func (c color) luminance() float64 {
	sum := 0.0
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
