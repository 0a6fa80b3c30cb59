package saml

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
)

func TestSAMLResponsesAreParsedAFewAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		queue := newParseQueue()
		waiting, giveUp := context.WithCancel(t.Context())
		results := make(chan error, maxParsing+maxWaitingToParse)
		for range cap(results) {
			go func() { results <- queue.enter(waiting) }()
		}
		synctest.Wait()
		if len(results) != maxParsing {
			t.Fatalf("%d responses are parsed at once, want %d", len(results), maxParsing)
		}
		if err := queue.enter(t.Context()); !errors.Is(err, errBusy) {
			t.Fatalf("a full queue answered %v", err)
		}

		queue.leave()
		synctest.Wait()
		if len(results) != maxParsing+1 {
			t.Fatalf("%d responses had a turn after one ended, want %d", len(results), maxParsing+1)
		}

		giveUp()
		synctest.Wait()
		if len(queue.admitted) != maxParsing {
			t.Errorf("%d places are taken after the waiting requests ended, want %d", len(queue.admitted), maxParsing)
		}
	})
}
