package saml

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/samldoc"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

const (
	// metadataLifetime is how long metadata from a URL is cached. A certificate that the provider has removed is trusted
	// for at most this long.
	metadataLifetime = time.Hour
	// minReloadInterval stops anonymous visitors from making Postern call the provider as often as they like.
	minReloadInterval = 10 * time.Second
	// retryInterval is the time between attempts while a cached copy is in use. It saves most logins from waiting for an
	// address that does not respond.
	retryInterval = time.Minute
)

// metadataCache holds a provider's metadata, and reloads it when a login needs that.
type metadataCache struct {
	env        *core.Env
	settings   *config.Provider
	httpClient *http.Client
	lastGood   atomic.Pointer[samldoc.Metadata]

	// mutex guards the fields below. It is held during a reload, so that concurrent logins share one.
	mutex sync.Mutex
	// lastError is the error of the last reload, or nil.
	lastError error
	// reloadAt is when the next regular reload is due.
	reloadAt time.Time
	// earlyReloadAt is the time from which a signature with an unknown key may cause a reload.
	earlyReloadAt time.Time
}

// current returns the metadata to use. During an outage that is the last good copy, until the copy expires.
func (m *metadataCache) current(ctx context.Context) (*samldoc.Metadata, error) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if !m.env.Now().Before(m.reloadAt) {
		m.reload(ctx)
	}
	metadata := m.lastGood.Load()
	if metadata == nil {
		return nil, fmt.Errorf("metadata: %w", m.lastError)
	}
	if m.lastError != nil && metadata.CheckExpiry(m.env.Now()) != nil {
		return nil, fmt.Errorf("metadata: %w", m.lastError)
	}
	return metadata, nil
}

// newerThan tries to get metadata with a key that the stale copy lacks. It returns the same copy if there is no newer one.
func (m *metadataCache) newerThan(ctx context.Context, stale *samldoc.Metadata) *samldoc.Metadata {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.lastGood.Load() == stale && !m.env.Now().Before(m.earlyReloadAt) {
		m.reload(ctx)
		m.earlyReloadAt = m.env.Now().Add(minReloadInterval)
	}
	return m.lastGood.Load()
}

// reload reads the metadata, and schedules the next reload. The caller must hold the mutex.
func (m *metadataCache) reload(ctx context.Context) {
	previous := m.lastGood.Load()
	// Other logins are waiting for the result, so this visitor must not be able to cancel the request.
	fresh, _, err := m.read(context.WithoutCancel(ctx))
	if err == nil && previous != nil && fresh.EntityID != previous.EntityID {
		// A login in progress would be attributed to the wrong issuer.
		err = fmt.Errorf("its entityID has changed from %q to %q, which takes a reload", previous.EntityID, fresh.EntityID)
	}
	m.env.Metrics.ProviderUp.WithLabelValues(m.settings.Name).Set(metrics.FromBool(err == nil))
	m.lastError = err
	m.reloadAt = m.env.Now().Add(minReloadInterval)
	if err != nil {
		m.env.Log.Warn("a provider's metadata could not be read", zap.String("provider", m.settings.Name), zap.Error(err))
		if previous != nil {
			m.reloadAt = m.env.Now().Add(retryInterval)
		}
		return
	}
	m.lastGood.Store(fresh)
	if !m.settings.MetadataIsFile() {
		m.reloadAt = m.env.Now().Add(metadataLifetime)
	}
	if !fresh.ValidUntil.IsZero() && fresh.ValidUntil.Before(m.reloadAt) {
		m.reloadAt = fresh.ValidUntil
	}
}

// read returns unexpired metadata from the file or the URL, without using or changing the cache. It also returns the
// provider's time, if the response has it.
func (m *metadataCache) read(ctx context.Context) (*samldoc.Metadata, time.Time, error) {
	metadata, serverTime, err := m.fetch(ctx)
	if err != nil {
		return nil, time.Time{}, err
	}
	if err := metadata.CheckExpiry(m.env.Now()); err != nil {
		return nil, time.Time{}, err
	}
	return metadata, serverTime, nil
}

func (m *metadataCache) fetch(ctx context.Context) (*samldoc.Metadata, time.Time, error) {
	if m.settings.MetadataIsFile() {
		metadata, err := samldoc.OpenMetadata(m.settings.Metadata)
		return metadata, time.Time{}, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, m.settings.Metadata, nil)
	if err != nil {
		return nil, time.Time{}, err
	}
	response, err := m.httpClient.Do(request)
	if err != nil {
		return nil, time.Time{}, outbound.WithoutURL(err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return nil, time.Time{}, fmt.Errorf("its address answers %d", response.StatusCode)
	}
	metadata, err := samldoc.ReadMetadata(response.Body)
	return metadata, connector.ServerTime(response.Header), err
}
