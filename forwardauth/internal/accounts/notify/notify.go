// Package notify sends logout notifications to apps, notices to admins, and emails to users.
//
// [Notices] adds a message to the store's outbox, inside the transaction that caused it. A [Sender] delivers the
// outbox in the background, so no request waits for another server.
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

// maxInFlight limits concurrent deliveries. An unresponsive app occupies a slot for at most outbound.Timeout.
const maxInFlight = 256

// retryDelays are the waits before each retry of a webhook call or an email.
var retryDelays = []time.Duration{2 * time.Second, 30 * time.Second}

// LogoutWriter encodes a logout notification in the protocol with which the user signed in to the app.
type LogoutWriter func(*registry.App, session.LogoutNotice) (mediaType string, body []byte, err error)

// Sender delivers the messages in the outbox.
type Sender struct {
	env      *core.Env
	store    *store.Store
	sealer   keys.Sealer
	logouts  map[string]LogoutWriter // by the kind of grant
	client   *http.Client
	inFlight atomic.Int32
	sending  sync.WaitGroup
}

// NewSender returns a sender. The sealer must be for [EmailPurpose].
func NewSender(env *core.Env, db *store.Store, sealer keys.Sealer, logouts map[string]LogoutWriter) *Sender {
	return &Sender{env: env, store: db, sealer: sealer, logouts: logouts, client: outbound.NewClient(nil)}
}

// Drain starts delivering the queued messages. Each is removed from the outbox before it is sent, so it is sent by one
// replica and at most once.
func (s *Sender) Drain(ctx context.Context) error {
	capacity := maxInFlight - int(s.inFlight.Load())
	hasMessages, err := s.store.Read(ctx).Outbox().HasMessages()
	if err != nil {
		return err
	}
	if !hasMessages || capacity <= 0 {
		return nil
	}
	var messages []*store.Message
	err = s.store.UpdateIn(ctx, store.OutboxScope, func(tx *store.Tx) error {
		var err error
		messages, err = tx.Outbox().Take(capacity)
		return err
	})
	if err != nil {
		return err
	}
	for _, message := range messages {
		s.inFlight.Add(1)
		s.sending.Go(func() {
			defer s.inFlight.Add(-1)
			s.send(ctx, message)
		})
	}
	return nil
}

// send delivers one message, and records the result in the log and the metrics.
func (s *Sender) send(ctx context.Context, message *store.Message) {
	body := []byte(message.Body)
	var err error
	switch message.Kind {
	case session.LogoutMessage:
		err = s.sendLogout(ctx, body)
	case emailMessage:
		err = s.sendUserEmail(ctx, body)
	default:
		err = s.sendNotice(ctx, body)
	}
	result := "ok"
	if err != nil {
		result = "failed"
		s.env.Log.Warn("a notification was not delivered", zap.String("kind", message.Kind), zap.Error(err))
	}
	s.env.Metrics.Notifications.WithLabelValues(message.Kind, result).Inc()
}

// Wait returns once nothing is being sent. Cancel Drain's context first.
func (s *Sender) Wait() { s.sending.Wait() }

func (s *Sender) sendLogout(ctx context.Context, body []byte) error {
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
	if err != nil {
		return fmt.Errorf("app %s: %w", app.Name, err)
	}
	if err := s.post(ctx, app.LogoutURL, mediaType, body); err != nil {
		return fmt.Errorf("app %s: %w", app.Name, err)
	}
	return nil
}

// sendNotice sends a notice to the webhook and by email. A failure of one does not stop the other.
func (s *Sender) sendNotice(ctx context.Context, body []byte) error {
	var notice Notice
	if err := json.Unmarshal(body, &notice); err != nil {
		return err
	}
	var failures []error
	if address := s.env.Settings.Notify.Webhook; address != "" {
		err := retry(ctx, "webhook", func() error { return s.post(ctx, address, "application/json", body) })
		failures = append(failures, err)
	}
	if s.env.Settings.Notify.SMTP != nil {
		failures = append(failures, s.mailAdmins(ctx, notice))
	}
	return errors.Join(failures...)
}

// retry calls send until it succeeds, the retries are used up or ctx ends. It returns the last error.
func retry(ctx context.Context, channel string, send func() error) error {
	for attempt := 0; ; attempt++ {
		err := send()
		if err == nil {
			return nil
		}
		if attempt == len(retryDelays) {
			return fmt.Errorf("%s: %w", channel, err)
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%s: %w", channel, err)
		case <-time.After(retryDelays[attempt]):
		}
	}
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

const noticeMessage = "notice"

// Notice is a message for the admins. Its JSON form is the body of the webhook.
type Notice struct {
	Event string `json:"event"`
	User  string `json:"user"`
	Text  string `json:"text"`
	URL   string `json:"url"`
}

// Notices queues messages in the outbox, for a [Sender] to deliver.
type Notices struct {
	env    *core.Env
	sealer keys.Sealer
}

// NewNotices returns the queue. The sealer must be for [EmailPurpose].
func NewNotices(env *core.Env, sealer keys.Sealer) *Notices {
	return &Notices{env: env, sealer: sealer}
}

// Post queues a notice, if there is anywhere to send it.
func (n *Notices) Post(tx *store.Tx, notice Notice) error {
	if to := n.env.Settings.Notify; to.Webhook == "" && to.SMTP == nil {
		return nil
	}
	return tx.Outbox().Post(noticeMessage, notice, n.env.Now())
}
