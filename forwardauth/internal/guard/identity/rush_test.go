package identity_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/forwardauth/internal/base/token"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
)

// The rush is of API tokens, whose table is locked, so that each read of one keeps its connection.
func TestARushStarvesNoLogin(t *testing.T) {
	w := NewWorld(t, func(c *forwardauth.Config) {
		c.Database = storetest.Postgres(t)
		c.Secret = "the operator's own secret"
	})
	secret := w.Token("bob")
	held, err := w.DB().Begin()
	Must(t, err)
	defer func() { _ = held.Rollback() }()
	_, err = held.Exec("LOCK TABLE postern_api_tokens")
	Must(t, err)
	var rush sync.WaitGroup
	count := 3 * w.Parts.Installation.Store.MaxReaders()
	for i := range count {
		rush.Go(func() { w.Ask("/authrequest", "X-Token", fmt.Sprint(token.PrefixAPI, i)) })
	}
	Eventually(t, "a queue", func() bool { return w.Metric("postern_cache_waiting") > float64(count/2) })
	w.OnWiki("alice").Fetch(WikiURL).Expect(200)
	Must(t, held.Rollback())
	rush.Wait()
	w.API(secret, "GET "+WikiURL, "").Expect(200)
	Equal(t, "those still waiting", w.Metric("postern_cache_waiting"), 0)
}
