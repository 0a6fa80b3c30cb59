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
	// mailBudget bounds one connection, and outbound.Timeout each message on it.
	mailBudget = time.Minute
	// permanent is the lowest reply code that a retry cannot change.
	permanent = 500
)

func (s *Sender) recipients(ctx context.Context) ([]string, error) {
	if to := s.env.Settings.Notify.SMTP.To; len(to) > 0 {
		return to, nil
	}
	admins, err := s.store.Read(
		ctx,
	).Users().List(
		store.UserQuery{Page: store.Page{Limit: maxRecipients}, Kind: policy.Role, Name: config.AdminRole},
	)
	var to []string
	for _, admin := range admins {
		if admin.Email != "" && session.IsAdmin(admin) {
			to = append(to, admin.Email)
		}
	}
	if err == nil && len(to) == 0 {
		err = errors.New(`no admin has an email address, and "to" is not set`)
	}
	return to, err
}

func (s *Sender) mailAdmins(ctx context.Context, notice Notice) error {
	to, err := s.recipients(ctx)
	if err != nil {
		return fmt.Errorf("smtp: %w", err)
	}
	subject, _, _ := strings.Cut(notice.Text, "\n")
	return s.mail(ctx, to, subject, notice.Text+"\n\n"+notice.URL+"\n")
}

// mail sends each recipient a message of their own, so that one whom the
// server rejects holds up nobody else, and a retry reaches nobody twice.
func (s *Sender) mail(ctx context.Context, to []string, subject, text string) error {
	var waiting []*mail.Msg
	var rejected error
	for _, address := range to {
		if message, err := s.compose(address, subject, text); err != nil {
			rejected = errors.Join(rejected, err)
		} else {
			waiting = append(waiting, message)
		}
	}
	err := retry(ctx, "smtp", func() error {
		err := deliver(ctx, s.env.Settings.Notify.SMTP, s.env.Settings.Host, waiting)
		waiting = slices.DeleteFunc(waiting, func(message *mail.Msg) bool {
			if failed, is := errors.AsType[*mail.SendError](
				message.SendError(),
			); is && failed.Reason == mail.ErrSMTPRcptTo &&
				failed.ErrorCode() >= permanent {
				rejected = errors.Join(rejected, failed)
				return true
			}
			return message.IsDelivered()
		})
		if len(waiting) == 0 {
			return nil
		}
		return err
	})
	return errors.Join(err, rejected)
}

func (s *Sender) compose(to, subject, text string) (*mail.Msg, error) {
	message := mail.NewMsg(mail.WithNoDefaultUserAgent())
	message.Subject(subject) // encoded, so a user's text cannot add a header
	message.SetDateWithValue(s.env.Now())
	message.SetMessageIDWithValue(token.Random() + "@" + s.env.Settings.Host)
	message.SetBodyString(mail.TypeTextPlain, text)
	message.SetGenHeader("Auto-Submitted", "auto-generated")
	return message, errors.Join(message.From(s.env.Settings.Notify.SMTP.From), message.To(to))
}

// TryMail connects and signs in to the mail server as a notice would, and sends nothing.
func TryMail(ctx context.Context, settings *config.Settings) error {
	return deliver(ctx, settings.Notify.SMTP, settings.Host, nil)
}

// deliver sends messages over one connection. Each of them records how it fared.
func deliver(ctx context.Context, server *config.SMTP, ownHost string, messages []*mail.Msg) error {
	ctx, cancel := context.WithTimeout(ctx, mailBudget)
	defer cancel()
	host, _, _ := net.SplitHostPort(server.Address)
	secure := &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12}
	dial := func(dialing context.Context, network, _ string) (net.Conn, error) {
		raw, err := new(net.Dialer).DialContext(dialing, network, server.Address)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { _ = raw.Close() })
		connection := limitedConn{Conn: raw, reader: io.LimitReader(raw, outbound.MaxBody)}
		if server.TLS == "implicit" {
			return tls.Client(connection, secure), nil
		}
		return connection, nil
	}
	options := []mail.Option{
		mail.WithDialContextFunc(dial),
		mail.WithTimeout(outbound.Timeout),
		mail.WithTLSConfig(secure),
		mail.WithoutNoop(),
	}
	if server.TLS != "starttls" {
		options = append(options, mail.WithTLSPolicy(mail.NoTLS))
	}
	if name := greeting(ownHost); name != "" {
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

// greeting is the name for EHLO, or "" for the machine's own: relays drop "localhost".
func greeting(host string) string {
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

type limitedConn struct {
	net.Conn
	reader io.Reader
}

func (c limitedConn) Read(buffer []byte) (int, error) { return c.reader.Read(buffer) }
