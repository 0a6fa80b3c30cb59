package page

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
)

func TestEveryBrandColorCanBeRead(t *testing.T) {
	if got := white.contrast(color{0x76, 0x76, 0x76}); got < 4.53 || got > 4.55 {
		t.Fatalf("#767676 on white has a contrast of %.2f, want 4.54", got)
	}
	if style := brandStyle("#0b5fff"); !strings.HasPrefix(style, ":root{--accent:#0b5fff;") {
		t.Errorf("a colour that can be read was changed: %s", style)
	}
	hex := regexp.MustCompile("#[0-9a-f]{6}")
	for n := range 216 {
		brand := fmt.Sprintf("#%02x%02x%02x", n/36*51, n/6%6*51, n%6*51)
		var c [5]color
		for i, text := range hex.FindAllString(brandStyle(brand), 5) {
			var r, g, b uint8
			_, _ = fmt.Sscanf(text, "#%02x%02x%02x", &r, &g, &b)
			c[i] = color{float64(r), float64(g), float64(b)}
		}
		for _, pair := range [][2]color{{c[0], c[1]}, {c[0], white}, {c[0], lightPage}, {c[2], c[3]}, {c[2], darkCard}, {c[2], c[4]}} {
			if pair[0].contrast(pair[1]) < minContrast {
				t.Errorf("%s gives %s on %s", brand, pair[0], pair[1])
			}
		}
	}
}
