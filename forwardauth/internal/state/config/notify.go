package config

import "github.com/postern/postern/forwardauth/internal/base/policy"

func (s *Settings) vetNotify(a at) {
	// A webhook's address is often its password, so the message leaves it out.
	if err := checkURL(s.Notify.Webhook); err != nil {
		a.key("webhook").fail("is not a URL: %v", err)
	}
	mail := s.Notify.SMTP
	if mail == nil {
		return
	}
	a = a.key("smtp")
	if !isHostPort(mail.Address) {
		a.key("address").fail("%q is not an address: write HOST:PORT, such as mail.example.com:587", mail.Address)
	}
	a.key("tls").choice(&mail.TLS, "starttls", "implicit", "off")
	checkEmail := func(email string) error {
		_, err := policy.EmailDomain(email)
		return err
	}
	a.key("from").check(mail.From, checkEmail(mail.From))
	a.key("to").each(mail.To, checkEmail)
}
