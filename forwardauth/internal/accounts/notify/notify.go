// Package notify sends what the store's outbox holds: logouts to apps, news to
// admins, and letters to people. It runs in the background, so no request waits for it.
package notify

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/keys"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// maxInFlight bounds open calls. A dead app holds one for at most outbound.Timeout.
const maxInFlight = 256

// retryDelays are the waits before a notice to admins is sent again.
var retryDelays = []time.Duration{2 * time.Second, 30 * time.Second}

// LogoutWriter spells a logout in the protocol that made the login.
type LogoutWriter func(*registry.App, session.LogoutNotice) (mediaType string, body []byte, err error)

// Sender empties the outbox.
type Sender struct {
	env      *core.Env
	store    *store.Store
	sealer   keys.Sealer
	logouts  map[string]LogoutWriter // by the kind of grant
	client   *http.Client
	inFlight atomic.Int32
	sending  sync.WaitGroup
}

// NewSender returns a sender. The sealer must be for [LetterPurpose].
func NewSender(env *core.Env, db *store.Store, sealer keys.Sealer, logouts map[string]LogoutWriter) *Sender {
	return &Sender{env: env, store: db, sealer: sealer, logouts: logouts, client: outbound.NewClient(nil)}
}

// Drain starts sending the messages that wait. Each leaves the outbox first, so
// that it is sent by one replica, at most once.
func (s *Sender) Drain(ctx context.Context) error {
	room := maxInFlight - int(s.inFlight.Load())
	if waiting, err := s.store.Read(ctx).Outbox().HasMessages(); !waiting || room <= 0 {
		return err
	}
	var messages []*store.Message
	err := s.store.UpdateIn(ctx, store.Outbox, func(tx *store.Tx) (err error) {
		messages, err = tx.Outbox().Take(room)
		return err
	})
	if err != nil {
		return err
	}
	for _, message := range messages {
		s.inFlight.Add(1)
		s.sending.Go(func() {
			defer s.inFlight.Add(-1)
			send := s.tellAdmins
			result := "ok"
			switch message.Kind {
			case session.LogoutMessage:
				send = s.tellApp
			case letterMessage:
				send = s.sendLetter
			}
			if err := send(ctx, []byte(message.Body)); err != nil {
				result = "failed"
				s.env.Log.Warn("a notification was not delivered", zap.String("kind", message.Kind), zap.Error(err))
			}
			s.env.Metrics.Notifications.WithLabelValues(message.Kind, result).Inc()
		})
	}
	return nil
}

// Wait returns once nothing is being sent. Cancel Drain's context first.
func (s *Sender) Wait() { s.sending.Wait() }

func (s *Sender) tellApp(ctx context.Context, body []byte) error {
	var notice session.LogoutNotice
	if err := json.Unmarshal(body, &notice); err != nil {
		return err
	}
	app := s.env.Snapshot().App(notice.App)
	write := s.logouts[notice.Kind]
	if app == nil || app.LogoutURL == "" || write == nil {
		return nil
	}
	mediaType, body, err := write(app, notice)
	if err == nil {
		err = s.post(ctx, app.LogoutURL, mediaType, body)
	}
	if err != nil {
		return fmt.Errorf("app %s: %w", app.Name, err)
	}
	return nil
}

func (s *Sender) tellAdmins(ctx context.Context, body []byte) (err error) {
	var notice Notice
	if err := json.Unmarshal(body, &notice); err != nil {
		return err
	}
	if address := s.env.Settings.Notify.Webhook; address != "" {
		err = retry(ctx, "webhook", func() error { return s.post(ctx, address, "application/json", body) })
	}
	if s.env.Settings.Notify.SMTP != nil {
		err = errors.Join(err, s.mailAdmins(ctx, notice))
	}
	return err
}

func retry(ctx context.Context, what string, send func() error) error {
	err := send()
	for i := 0; err != nil && i < len(retryDelays) && ctx.Err() == nil; i++ {
		select {
		case <-ctx.Done():
		case <-time.After(retryDelays[i]):
			err = send()
		}
	}
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}

func (s *Sender) post(ctx context.Context, address, mediaType string, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return outbound.WithoutURL(err)
	}
	request.Header.Set("Content-Type", mediaType)
	response, err := s.client.Do(request)
	if err != nil {
		return outbound.WithoutURL(err)
	}
	_ = response.Body.Close()
	if response.StatusCode >= http.StatusMultipleChoices {
		return fmt.Errorf("status %d", response.StatusCode)
	}
	return nil
}
