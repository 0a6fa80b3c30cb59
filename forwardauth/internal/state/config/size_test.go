package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestCacheSize(t *testing.T) {
	for text, want := range map[string]Size{
		"1MB": 1 << 20, "512 mb": 512 << 20, "64GB": 64 << 30,
		"": 0, "64": 0, "0MB": 0, "-1MB": 0, "1.5GB": 0, "65GB": 0, "65537MB": 0, "4294967295GB": 0, "64KB": 0, "off": 0,
	} {
		var got Size
		if err := got.UnmarshalText([]byte(text)); got != want || (err == nil) != (want != 0) {
			t.Errorf("%q: %d, %v", text, got, err)
		}
	}
	for written, want := range map[Size]Size{0: 64 << 20, 3 << 30: 3 << 30} {
		if settings, err := Compile(Config{URL: "https://login.example.com", CacheSize: written}); err != nil || settings.CacheSize != want {
			t.Errorf("%d: %v", written, err)
		}
	}
	for _, written := range []Size{512, -1 << 20, 1 << 40} {
		if _, err := Compile(Config{URL: "https://login.example.com", CacheSize: written}); !strings.Contains(fmt.Sprint(err), "from 1MB to 64GB") {
			t.Errorf("%d: %v", written, err)
		}
	}
}
