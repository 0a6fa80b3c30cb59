package enginetest

import (
	"bytes"
	"io"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"net/textproto"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/forwardauth"
)

// Mail is one message, decoded.
type Mail struct{ To, Subject, Text string }

// Link returns the message's link.
func (m Mail) Link() string { return regexp.MustCompile(`https://\S+`).FindString(m.Text) }

// Mailbox is the least of RFC 5321 that takes a message. A real server is met in integration/.
type Mailbox struct {
	t       testing.TB
	address string
	mu      sync.Mutex
	unread  []Mail
}

func NewMailbox(t testing.TB) *Mailbox {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	box := &Mailbox{t: t, address: listener.Addr().String()}
	go func() {
		for {
			connection, err := listener.Accept()
			if err != nil {
				return
			}
			go box.serve(textproto.NewConn(connection))
		}
	}()
	return box
}

// Use sends a world's mail here. What is for admins goes to admins@example.com.
func (box *Mailbox) Use(c *forwardauth.Config) {
	c.Notify.SMTP = &forwardauth.SMTP{Address: box.address, TLS: "off", From: "login@example.com", To: []string{"admins@example.com"}}
}

func (box *Mailbox) serve(peer *textproto.Conn) {
	defer func() { _ = peer.Close() }()
	for reply := "220 ready"; peer.PrintfLine("%s", reply) == nil; {
		line, err := peer.ReadLine()
		reply = "250 ok"
		switch {
		case err != nil:
			return
		case line == "QUIT":
			reply = "221 bye"
		case line == "DATA":
			_ = peer.PrintfLine("354 go on")
			content, _ := peer.ReadDotBytes()
			box.keep(content)
		}
	}
}

func (box *Mailbox) keep(content []byte) {
	message, err := mail.ReadMessage(bytes.NewReader(content))
	if err != nil {
		return
	}
	subject, _ := new(mime.WordDecoder).DecodeHeader(message.Header.Get("Subject"))
	text, _ := io.ReadAll(quotedprintable.NewReader(message.Body))
	box.mu.Lock()
	defer box.mu.Unlock()
	box.unread = append(box.unread, Mail{To: strings.Trim(message.Header.Get("To"), "<>"), Subject: subject, Text: string(text)})
}

// Await takes the next message to an address whose subject has some text.
func (box *Mailbox) Await(to, subject string) (found Mail) {
	box.t.Helper()
	Eventually(box.t, "mail to "+to+" about "+subject, func() bool {
		box.mu.Lock()
		defer box.mu.Unlock()
		i := slices.IndexFunc(box.unread, func(m Mail) bool { return m.To == to && strings.Contains(m.Subject, subject) })
		if i >= 0 {
			found = box.unread[i]
			box.unread = slices.Delete(box.unread, i, i+1)
		}
		return i >= 0
	})
	return found
}
