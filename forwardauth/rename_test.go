package forwardauth_test

import (
	"sync"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

// A replica reads a user's new name from the store before it has the rules that came with it.
func TestADeniedUserStaysOutWhileRenamed(t *testing.T) {
	p := newPair(t)
	held := p[0].Token("bob")
	p[0].Administer(`201 PUT /api/sites/blog.test {"allow": ["signed-in"], "deny": ["user:bob"]}`)
	Must(t, p[1].CatchUp(t.Context()))
	var renamed atomic.Bool
	var admitted atomic.Int32
	var group sync.WaitGroup
	for _, w := range append(p[:], p[:]...) {
		w.API(w.Token("guest"), "GET https://blog.test/", "").Expect(200)
		group.Go(func() {
			for !renamed.Load() {
				if w.API(held, "GET https://blog.test/", "").StatusCode == 200 {
					admitted.Add(1)
				}
			}
		})
	}
	_, err := p[0].Parts.Directory.Users.Rename(t.Context(), FromCommandLine, directory.Named("bob"), "rob")
	Eventually(t, "the other replica", func() bool {
		return err != nil || len(p[1].Parts.Env.Snapshot().ReferencesTo(directory.UserName("bob"))) == 0
	})
	renamed.Store(true)
	group.Wait()
	Must(t, err)
	Equal(t, "requests admitted", admitted.Load(), 0)
}
