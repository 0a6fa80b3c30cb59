package ldapdir

import (
	"context"
	"fmt"
	"strings"

	"github.com/go-ldap/ldap/v3"
)

// tryPassword binds on a connection of its own, which then closes.
func (c *Client) tryPassword(ctx context.Context, person *Person, password string) error {
	// With no name or no password a bind is anonymous, and succeeds (RFC 4513, 5.1).
	// A server written in C may stop reading at a NUL.
	if person.DN == "" || password == "" || strings.Contains(password, "\x00") {
		return ErrWrongPassword
	}
	request := &ldap.SimpleBindRequest{Username: person.DN, Password: password}
	if person.passwordPolicy {
		request.Controls = []ldap.Control{ldap.NewControlBeheraPasswordPolicy()}
	}
	var verdict error
	err := c.atFirstServer(ctx, func(ctx context.Context, s *server) error {
		conn, err := s.connect(ctx)
		if err != nil {
			return err
		}
		defer conn.hangUp()
		// Once sent, a password goes to no second server, where it would count as a second guess.
		verdict = conn.within(ctx, func() error { return judgeBind(conn.SimpleBind(request)) })
		if !isAnswer(verdict) {
			verdict = fmt.Errorf("%w: %s: %w", ErrUnavailable, s.URL, verdict)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return verdict
}

func judgeBind(result *ldap.SimpleBindResult, err error) error {
	if result != nil { // after an admin's reset the bind succeeds, though only to change the password
		policy, told := ldap.FindControl(result.Controls, ldap.ControlTypeBeheraPasswordPolicy).(*ldap.ControlBeheraPasswordPolicy)
		if told && (policy.Error == ldap.BeheraPasswordExpired || policy.Error == ldap.BeheraChangeAfterReset) {
			return ErrPasswordExpired
		}
	}
	if !ldap.IsErrorAnyOf(err, ldap.LDAPResultInvalidCredentials, ldap.LDAPResultInappropriateAuthentication, ldap.LDAPResultNoSuchObject,
		ldap.LDAPResultInsufficientAccessRights, ldap.LDAPResultConstraintViolation, ldap.LDAPResultUnwillingToPerform) {
		return explain(err)
	}
	// Active Directory gives its reason as a Windows error number.
	_, rest, _ := strings.Cut(err.Error(), "AcceptSecurityContext error, data ")
	switch reason, _, _ := strings.Cut(rest, ","); reason {
	case "532", "773":
		return ErrPasswordExpired
	case "533", "701":
		return ErrDisabled
	}
	return fmt.Errorf("%w: %w", ErrWrongPassword, explain(err))
}
