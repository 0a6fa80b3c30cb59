package notify

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// EmailPurpose is the sealing purpose of emails in the outbox. They are encrypted because they may contain a sign-in
// link.
const EmailPurpose = "letter"

// emailMessage is the outbox kind of an email to a user. The value is stored, and is a metric label.
const emailMessage = "letter"

// Email is the English text of an email to one user. Text is a format string that takes the user name.
type Email struct {
	Subject string
	Text    string
}

// These emails alert users to a change to their account, in case someone else made it.
var (
	PasswordChanged = Email{Subject: language.Phrase("A new password was set"), Text: changed}
	FactorsChanged  = Email{Subject: language.Phrase("Your passkeys or codes were changed"), Text: changed}
	EmailChanged    = Email{Subject: language.Phrase("Your email address was changed"), Text: changed}

	changed = language.Phrase("This happened to your account, %s. If you did not expect it, tell an administrator at once.")
)

// envelope is a translated email with its recipient, as it is stored in the outbox.
type envelope struct {
	To      string
	Subject string
	Text    string
}

// CanEmail reports whether a mail server is configured.
func (n *Notices) CanEmail() bool { return n.env.Settings.Notify.SMTP != nil }

// QueueEmail queues an email that ends with a link. It does nothing without a mail server or a recipient. An empty
// language means the default from the config.
func (n *Notices) QueueEmail(tx *store.Tx, to, userName string, in language.Language, message Email, link string) error {
	in = cmp.Or(in, n.env.Settings.LanguageFor(""))
	return n.queueEmail(tx, to, in.Text(message.Subject), in.Say(message.Text, userName), link)
}

// Alert emails a user about a change to their account. Alerts are limited to a burst of ten and then ten an hour for
// each user, and any more are dropped.
func (n *Notices) Alert(tx *store.Tx, user *store.User, in language.Language, message Email) error {
	if !n.CanEmail() || user.Email == "" {
		return nil
	}
	bucket := store.Bucket{Name: "alerts " + user.ID, Burst: 10, Refill: 6 * time.Minute}
	wait, err := tx.Throttles().Wait(n.env.Now(), bucket)
	if err != nil {
		return err
	}
	if wait > 0 {
		return nil
	}
	if err := tx.Throttles().Spend(n.env.Now(), bucket); err != nil {
		return err
	}
	// Always include the default language. An attacker's browser could ask for one that the owner cannot read.
	defaultLanguage := n.env.Settings.LanguageFor("")
	subject := defaultLanguage.Text(message.Subject)
	text := defaultLanguage.Say(message.Text, user.Name)
	if in != "" && in != defaultLanguage {
		subject = in.Text(message.Subject) + " / " + subject
		text = in.Say(message.Text, user.Name) + "\n\n" + text
	}
	return n.queueEmail(tx, user.Email, subject, text, n.env.Settings.URL+"/account")
}

func (n *Notices) queueEmail(tx *store.Tx, to, subject, text, link string) error {
	if !n.CanEmail() || to == "" {
		return nil
	}
	settings := n.env.Settings
	body := strings.TrimSpace(text+"\n\n"+link+"\n\n"+settings.Brand.Help) + "\n"
	sealed, err := n.sealer.Seal(EmailPurpose, envelope{To: to, Subject: settings.Name() + ": " + subject, Text: body})
	if err != nil {
		return err
	}
	return tx.Outbox().Post(emailMessage, sealed, n.env.Now())
}

func (s *Sender) sendUserEmail(ctx context.Context, body []byte) error {
	var sealed string
	var message envelope
	if err := json.Unmarshal(body, &sealed); err != nil {
		return err
	}
	if err := s.sealer.Open(EmailPurpose, sealed, &message); err != nil {
		return err
	}
	if s.env.Settings.Notify.SMTP == nil {
		return errors.New("notify.smtp is not set on this server")
	}
	return s.mail(ctx, []string{message.To}, message.Subject, message.Text)
}
