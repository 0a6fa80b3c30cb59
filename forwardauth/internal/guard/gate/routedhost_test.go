package gate_test

import (
	"testing"

	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestARoutedHostThatCannotBeReadDenies(t *testing.T) {
	w := NewWorld(t)
	for host, want := range map[string]int{"wiki.example.com": 200, "a;b.other.test": 403, "a%.other.test": 403, "wiki.example.com&postern_host=a.other.test": 403} {
		Equal(t, host, w.Ask("/authrequest?postern_host="+host, "X-Forwarded-Uri", "/feed").Code, want)
	}
}
