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

// LetterPurpose is that for which a letter is sealed in the outbox: it may hold a link that signs someone in.
const LetterPurpose = "letter"

const letterMessage = "letter"

// Letter is a mail to one person, in English. Text is a format that takes their user name.
type Letter struct{ Subject, Text string }

// Letters that tell a person of a change which they may not have made.
var (
	PasswordChanged = Letter{Subject: language.Phrase("A new password was set"), Text: changed}
	FactorsChanged  = Letter{Subject: language.Phrase("Your passkeys or codes were changed"), Text: changed}
	EmailChanged    = Letter{Subject: language.Phrase("Your email address was changed"), Text: changed}

	changed = language.Phrase("This happened to your account, %s. If you did not expect it, tell an administrator at once.")
)

// envelope is a letter as it is sent.
type envelope struct{ To, Subject, Text string }

// CanWrite reports whether letters are sent at all.
func (n *Notices) CanWrite() bool { return n.env.Settings.Notify.SMTP != nil }

// Write queues a letter with a link, if it can be sent. With no language, it is in the config's.
func (n *Notices) Write(tx *store.Tx, to, userName string, in language.Language, letter Letter, link string) error {
	in = cmp.Or(in, n.env.Settings.LanguageFor(""))
	return n.write(tx, to, in.Text(letter.Subject), in.Say(letter.Text, userName), link)
}

// Alert tells a person of a change to their account, up to ten times at once and then ten an hour.
func (n *Notices) Alert(tx *store.Tx, user *store.User, in language.Language, letter Letter) error {
	if !n.CanWrite() || user.Email == "" {
		return nil
	}
	bucket := store.Bucket{Name: "alerts " + user.ID, Burst: 10, Refill: 6 * time.Minute}
	if wait, err := tx.Throttles().Wait(n.env.Now(), bucket); wait > 0 || err != nil {
		return err
	}
	if err := tx.Throttles().Spend(n.env.Now(), bucket); err != nil {
		return err
	}
	// A thief's browser could ask for a language that the owner cannot read.
	usual := n.env.Settings.LanguageFor("")
	subject := usual.Text(letter.Subject)
	text := usual.Say(letter.Text, user.Name)
	if in != "" && in != usual {
		subject = in.Text(letter.Subject) + " / " + subject
		text = in.Say(letter.Text, user.Name) + "\n\n" + text
	}
	return n.write(tx, user.Email, subject, text, n.env.Settings.URL+"/account")
}

func (n *Notices) write(tx *store.Tx, to, subject, text, link string) error {
	if !n.CanWrite() || to == "" {
		return nil
	}
	settings := n.env.Settings
	sealed, err := n.sealer.Seal(
		LetterPurpose,
		envelope{To: to, Subject: settings.Name() + ": " + subject, Text: strings.TrimSpace(text+"\n\n"+link+"\n\n"+settings.Brand.Help) + "\n"},
	)
	if err != nil {
		return err
	}
	return tx.Outbox().Post(letterMessage, sealed, n.env.Now())
}

func (s *Sender) sendLetter(ctx context.Context, body []byte) error {
	var sealed string
	var letter envelope
	if err := json.Unmarshal(body, &sealed); err != nil {
		return err
	}
	if err := s.sealer.Open(LetterPurpose, sealed, &letter); err != nil || s.env.Settings.Notify.SMTP == nil {
		return cmp.Or(err, errors.New("notify.smtp is not set on this server"))
	}
	return s.mail(ctx, []string{letter.To}, letter.Subject, letter.Text)
}
