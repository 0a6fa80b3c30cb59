package notify

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/wneessen/go-mail"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/outbound"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxRecipients = 100
	// connectionTimeout limits one SMTP connection. Each message on it is limited by outbound.Timeout.
	connectionTimeout = time.Minute
	// minPermanentCode is the lowest SMTP reply code of a permanent failure, which is not retried.
	minPermanentCode = 500
)

// recipients returns the addresses for admin notices: the configured ones, or else those of the admins.
func (s *Sender) recipients(ctx context.Context) ([]string, error) {
	if to := s.env.Settings.Notify.SMTP.To; len(to) > 0 {
		return to, nil
	}
	query := store.UserQuery{Page: store.Page{Limit: maxRecipients}, Kind: policy.Role, Name: config.AdminRole}
	admins, err := s.store.Read(ctx).Users().List(query)
	if err != nil {
		return nil, err
	}
	var to []string
	for _, admin := range admins {
		if admin.Email != "" && session.IsAdmin(admin) {
			to = append(to, admin.Email)
		}
	}
	if len(to) == 0 {
		return nil, errors.New(`no admin has an email address, and "to" is not set`)
	}
	return to, nil
}

func (s *Sender) mailAdmins(ctx context.Context, notice Notice) error {
	to, err := s.recipients(ctx)
	if err != nil {
		return fmt.Errorf("smtp: %w", err)
	}
	subject, _, _ := strings.Cut(notice.Text, "\n")
	return s.mail(ctx, to, subject, notice.Text+"\n\n"+notice.URL+"\n")
}

// mail sends a separate message to each recipient, so that a rejected recipient does not block the others and a retry
// sends nobody a duplicate. Its error lists every failure.
func (s *Sender) mail(ctx context.Context, to []string, subject, text string) error {
	var pending []*mail.Msg
	var failures []error
	for _, address := range to {
		message, err := s.compose(address, subject, text)
		if err != nil {
			failures = append(failures, err)
			continue
		}
		pending = append(pending, message)
	}
	err := retry(ctx, "smtp", func() error {
		err := deliver(ctx, s.env.Settings.Notify.SMTP, s.env.Settings.Host, pending)
		var undelivered []*mail.Msg
		for _, message := range pending {
			if isRecipientRejected(message) {
				failures = append(failures, message.SendError())
			} else if !message.IsDelivered() {
				undelivered = append(undelivered, message)
			}
		}
		pending = undelivered
		if len(pending) == 0 {
			return nil
		}
		return err
	})
	if err != nil {
		failures = slices.Insert(failures, 0, err)
	}
	return errors.Join(failures...)
}

// isRecipientRejected reports whether the server permanently refused a message's recipient.
func isRecipientRejected(message *mail.Msg) bool {
	failure, ok := errors.AsType[*mail.SendError](message.SendError())
	return ok && failure.Reason == mail.ErrSMTPRcptTo && failure.ErrorCode() >= minPermanentCode
}

func (s *Sender) compose(to, subject, text string) (*mail.Msg, error) {
	message := mail.NewMsg(mail.WithNoDefaultUserAgent())
	// The library encodes the subject, so text from a user cannot inject a header.
	message.Subject(subject)
	message.SetDateWithValue(s.env.Now())
	message.SetMessageIDWithValue(token.Random() + "@" + s.env.Settings.Host)
	message.SetBodyString(mail.TypeTextPlain, text)
	message.SetGenHeader("Auto-Submitted", "auto-generated")
	if err := message.From(s.env.Settings.Notify.SMTP.From); err != nil {
		return nil, err
	}
	if err := message.To(to); err != nil {
		return nil, err
	}
	return message, nil
}

// TryMail connects and signs in to the mail server as a notice would, and sends nothing.
func TryMail(ctx context.Context, settings *config.Settings) error {
	return deliver(ctx, settings.Notify.SMTP, settings.Host, nil)
}

// deliver sends messages over one connection. The result for each is recorded in the message itself.
func deliver(ctx context.Context, server *config.SMTP, ownHost string, messages []*mail.Msg) error {
	ctx, cancel := context.WithTimeout(ctx, connectionTimeout)
	defer cancel()
	host, _, _ := net.SplitHostPort(server.Address)
	tlsConfig := &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12}
	dial := func(dialing context.Context, network, _ string) (net.Conn, error) {
		raw, err := new(net.Dialer).DialContext(dialing, network, server.Address)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { _ = raw.Close() })
		connection := limitedConn{Conn: raw, reader: io.LimitReader(raw, outbound.MaxBody)}
		if server.TLS == "implicit" {
			return tls.Client(connection, tlsConfig), nil
		}
		return connection, nil
	}
	options := []mail.Option{
		mail.WithDialContextFunc(dial),
		mail.WithTimeout(outbound.Timeout),
		mail.WithTLSConfig(tlsConfig),
		mail.WithoutNoop(),
	}
	if server.TLS != "starttls" {
		options = append(options, mail.WithTLSPolicy(mail.NoTLS))
	}
	if name := heloName(ownHost); name != "" {
		options = append(options, mail.WithHELO(name))
	}
	if server.Username != "" {
		options = append(options, mail.WithUsername(server.Username), mail.WithPassword(server.Password),
			mail.WithOpportunisticSMTPAuth(mail.SMTPAuthPlain, mail.SMTPAuthLogin))
	}
	client, err := mail.NewClient(host, options...)
	if err != nil {
		return err
	}
	return client.DialAndSendWithContext(ctx, messages...)
}

// heloName returns the name to send in EHLO. For a loopback host it returns "", which selects the machine's host name,
// because relays reject "localhost".
func heloName(host string) string {
	address, err := netip.ParseAddr(strings.Trim(host, "[]"))
	switch {
	case weburl.IsLoopback(host):
		return ""
	case err != nil:
		return host
	case address.Is6():
		return "[IPv6:" + address.String() + "]"
	}
	return "[" + address.String() + "]"
}

// limitedConn limits how much is read from the mail server.
type limitedConn struct {
	net.Conn
	reader io.Reader
}

func (c limitedConn) Read(buffer []byte) (int, error) { return c.reader.Read(buffer) }
