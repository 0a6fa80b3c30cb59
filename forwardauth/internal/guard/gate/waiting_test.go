package gate_test

import (
	"context"
	"net/http"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/internal/guard/gate"
	"github.com/postern/postern/forwardauth/internal/guard/identity"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/wire/proxy"
)

// slowLoader lets something happen while it reads.
type slowLoader struct{ meanwhile func() }

func (l slowLoader) Load(context.Context, *registry.Snapshot, identity.Channel, string) (*identity.Caller, string, error) {
	l.meanwhile()
	caller := &identity.Caller{Subject: policy.Subject{Name: "bob"}, UserID: "1"}
	caller.Kind = identity.APIToken
	return caller, "1", nil
}

func (slowLoader) Touch(*identity.Caller, time.Time) {}

func TestARuleAddedWhileARequestWaitsHoldsForIt(t *testing.T) {
	denying := func(user string) (*config.Settings, *registry.Snapshot) {
		settings, err := config.Compile(config.Config{URL: LoginURL, Sites: []config.Site{{Host: "wiki.example.com", Allow: []string{"anyone"}, Deny: []string{"user:" + user}}}})
		Must(t, err)
		snapshot, err := registry.Build(settings, nil)
		Must(t, err)
		return settings, snapshot
	}
	for denied, allowed := range map[string]bool{"carol": true, "bob": false} {
		settings, before := denying("nobody")
		_, after := denying(denied)
		env := core.NewEnv(settings, zap.NewNop(), time.Now)
		env.View.Publish(before)
		env.View.MarkFresh(time.Now().Add(time.Hour))
		guard := gate.New(env, identity.NewCache(env, slowLoader{meanwhile: func() { env.View.PublishChanges(after) }}), nil, nil)
		request := proxy.Request{Method: "GET", Scheme: "https", Host: "wiki.example.com", URI: "/", Header: http.Header{"X-Postern-Token": {"a token"}}}
		Equal(t, "with "+denied+" denied", guard.Check(t.Context(), request).Allowed(), allowed)
	}
}
