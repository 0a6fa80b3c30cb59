package notify

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/smtp"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/directory"
	"github.com/postern/postern/forwardauth/internal/outbound"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
)

const maxRecipients = 100

func (s *Sender) recipients(ctx context.Context) ([]string, error) {
	if to := s.Settings.Notify.SMTP.To; len(to) > 0 {
		return to, nil
	}
	admins, err := s.Store.Read(ctx).Users(store.UserQuery{Page: store.Page{Limit: maxRecipients}, Kind: policy.Role, Name: config.AdminRole})
	var to []string
	for _, admin := range admins {
		if admin.Email != "" && directory.IsAdmin(admin) {
			to = append(to, admin.Email)
		}
	}
	if err == nil && len(to) == 0 {
		err = errors.New(`no admin has an email address, and "to" is not set`)
	}
	return to, err
}

func (s *Sender) mail(ctx context.Context, notice core.Notice) error {
	to, err := s.recipients(ctx)
	if err != nil {
		return err
	}
	server := s.Settings.Notify.SMTP
	ctx, cancel := context.WithTimeout(ctx, outbound.Timeout)
	defer cancel()
	client, err := connect(ctx, server)
	if err != nil {
		return err
	}
	err = client.Mail(server.From)
	for i := 0; err == nil && i < len(to); i++ {
		err = client.Rcpt(to[i])
	}
	if err != nil {
		return err
	}
	body, err := client.Data()
	if err != nil {
		return err
	}
	// Encoding the subject keeps a user's text from adding a header.
	_, err = fmt.Fprintf(body, "From: %s\nTo: %s\nSubject: %s\nDate: %s\nMessage-ID: <%s@%s>\nMIME-Version: 1.0\n"+
		"Content-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: 8bit\n\n%s\n\n%s\n",
		server.From, strings.Join(to, ",\n "), mime.QEncoding.Encode("utf-8", notice.Text), s.Now().Format(time.RFC1123Z),
		token.Random(), s.Settings.Host, notice.Text, notice.URL)
	if err := errors.Join(err, body.Close()); err != nil {
		return err
	}
	_ = client.Quit() // the mail is accepted; an error now must not send it twice
	return nil
}

// connect returns a client whose connection closes when ctx ends.
func connect(ctx context.Context, server *config.SMTP) (*smtp.Client, error) {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", server.Address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = raw.Close() })
	host, _, _ := net.SplitHostPort(server.Address)
	secure, connection := &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12}, net.Conn(limitedConn{raw, io.LimitReader(raw, outbound.MaxBody)})
	if server.TLS == "implicit" {
		connection = tls.Client(connection, secure)
	}
	client, err := smtp.NewClient(connection, host)
	if err == nil && server.TLS == "starttls" {
		err = client.StartTLS(secure)
	}
	if err == nil && server.Username != "" {
		err = client.Auth(smtp.PlainAuth("", server.Username, server.Password, host))
	}
	return client, err
}

type limitedConn struct {
	net.Conn
	reader io.Reader
}

func (c limitedConn) Read(buffer []byte) (int, error) { return c.reader.Read(buffer) }
