package connector

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/samldoc"
)

const (
	// metadataLifetime is how long a certificate is still trusted after the provider has dropped it.
	metadataLifetime = time.Hour
	// metadataPause keeps strangers from having Postern call the provider at their pace.
	metadataPause = 10 * time.Second
	// metadataRetry spares most logins the wait for an address that hangs, while a copy serves.
	metadataRetry = time.Minute
)

// metadataSource keeps a SAML provider's metadata up to date, as logins need it.
type metadataSource struct {
	provider *Provider
	known    atomic.Pointer[samldoc.Metadata] // the last that was good

	mutex   sync.Mutex // held during a reading, so that logins share one
	failure error      // of the last reading
	// The next reading is due at dueAt, and an unknown key may cause one from earlyAt.
	dueAt, earlyAt time.Time
}

// origin is empty until the metadata has been read, as it has in any login.
func (m *metadataSource) origin() string {
	if known := m.known.Load(); known != nil {
		return known.EntityID
	}
	return ""
}

func (m *metadataSource) reach(ctx context.Context) (time.Time, error) {
	_, theirs, err := m.ReadMetadata(ctx)
	return theirs, err
}

// current returns the metadata to go by. The last good one serves through an outage, until it expires.
func (m *metadataSource) current(ctx context.Context) (*samldoc.Metadata, error) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if !m.provider.env.Now().Before(m.dueAt) {
		m.renew(ctx)
	}
	known := m.known.Load()
	if known == nil || m.failure != nil && known.Check(m.provider.env.Now()) != nil {
		return nil, fmt.Errorf("metadata: %w", m.failure)
	}
	return known, nil
}

// after returns metadata that may have a key which this one lacks, or else the same.
func (m *metadataSource) after(ctx context.Context, lacking *samldoc.Metadata) *samldoc.Metadata {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.known.Load() == lacking && !m.provider.env.Now().Before(m.earlyAt) {
		m.renew(ctx)
		m.earlyAt = m.provider.env.Now().Add(metadataPause)
	}
	return m.known.Load()
}

func (m *metadataSource) renew(ctx context.Context) {
	p := m.provider
	known := m.known.Load()
	fresh, _, err := m.ReadMetadata(context.WithoutCancel(ctx)) // others wait for it too
	if err == nil && known != nil && fresh.EntityID != known.EntityID {
		// A login under way would be taken for one of the other issuer's.
		err = fmt.Errorf("its entityID has changed from %q to %q, which takes a reload", known.EntityID, fresh.EntityID)
	}
	p.env.Metrics.ProviderUp.WithLabelValues(p.Name).Set(metrics.Truth(err == nil))
	m.failure = err
	m.dueAt = p.env.Now().Add(metadataPause)
	if err != nil {
		p.env.Log.Warn("a provider's metadata could not be read", zap.String("provider", p.Name), zap.Error(err))
		if known != nil {
			m.dueAt = p.env.Now().Add(metadataRetry)
		}
		return
	}
	m.known.Store(fresh)
	if !p.MetadataIsFile() {
		m.dueAt = p.env.Now().Add(metadataLifetime)
	}
	if !fresh.ValidUntil.IsZero() && fresh.ValidUntil.Before(m.dueAt) {
		m.dueAt = fresh.ValidUntil
	}
}

// ReadMetadata reads the metadata anew, and keeps nothing. It also returns the provider's time, if given.
func (m *metadataSource) ReadMetadata(ctx context.Context) (metadata *samldoc.Metadata, theirs time.Time, err error) {
	if m.provider.MetadataIsFile() {
		metadata, err = samldoc.OpenMetadata(m.provider.Metadata)
	} else {
		metadata, theirs, err = m.fetch(ctx)
	}
	if err == nil {
		err = metadata.Check(m.provider.env.Now())
	}
	return metadata, theirs, err
}

func (m *metadataSource) fetch(ctx context.Context) (*samldoc.Metadata, time.Time, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, m.provider.Metadata, nil)
	if err != nil {
		return nil, time.Time{}, err
	}
	response, err := m.provider.prober.Do(request)
	if err != nil {
		return nil, time.Time{}, outbound.WithoutURL(err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return nil, time.Time{}, fmt.Errorf("its address answers %d", response.StatusCode)
	}
	metadata, err := samldoc.ReadMetadata(response.Body)
	return metadata, timeOf(response), err
}
