package admin

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestEveryActionHasASentence(t *testing.T) {
	recorded := regexp.MustCompile(`(?:\.Record\(tx, |\.Event\(|action(?:, \w+)? :?= ).*?"([a-z]+\.[a-z-]+|login|logout|restore)"`)
	files, _ := filepath.Glob("../../*/*/*.go")
	actions := map[string]bool{}
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range recorded.FindAllStringSubmatch(string(source), -1) {
			actions[match[1]] = true
			if strings.Contains(sentenceOf(match[1]), " did ") {
				t.Errorf("%s records %s, which has no sentence", file, match[1])
			}
		}
	}
	if len(actions) < 40 {
		t.Errorf("only %d actions were found", len(actions))
	}
}
