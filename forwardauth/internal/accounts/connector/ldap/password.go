package ldap

import (
	"context"
	"fmt"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
)

// bindRejections are the result codes with which servers reject a user's bind.
var bindRejections = []uint16{
	goldap.LDAPResultInvalidCredentials,
	goldap.LDAPResultInappropriateAuthentication,
	goldap.LDAPResultNoSuchObject,
	goldap.LDAPResultInsufficientAccessRights,
	goldap.LDAPResultConstraintViolation,
	goldap.LDAPResultUnwillingToPerform,
}

// These are the Windows error numbers, in hexadecimal, with which Active Directory explains a rejected bind.
const (
	windowsPasswordExpired    = "532"
	windowsAccountDisabled    = "533"
	windowsAccountExpired     = "701"
	windowsPasswordMustChange = "773"
)

// checkPassword binds as a user on a new connection, and closes it afterwards.
func (c *directoryClient) checkPassword(ctx context.Context, user *directoryUser, password string) error {
	// A bind without a name or without a password is anonymous, and succeeds (RFC 4513, section 5.1). A server written in
	// C may stop reading the password at a NUL.
	if user.DN == "" || password == "" || strings.Contains(password, "\x00") {
		return connector.ErrWrongPassword
	}
	request := &goldap.SimpleBindRequest{Username: user.DN, Password: password}
	if user.passwordPolicy {
		request.Controls = []goldap.Control{goldap.NewControlBeheraPasswordPolicy()}
	}
	var bindErr error
	err := c.withFailover(ctx, func(ctx context.Context, s *server) error {
		conn, err := s.connect(ctx)
		if err != nil {
			return err
		}
		defer conn.disconnect()
		bindErr = conn.run(ctx, func() error {
			return classifyBind(conn.SimpleBind(request))
		})
		if !isAnswer(bindErr) {
			bindErr = fmt.Errorf("%w: %s: %w", connector.ErrUnavailable, s.URL, bindErr)
		}
		// Once the password has been sent there is no failover, because another server would count a second attempt.
		return nil
	})
	if err != nil {
		return err
	}
	return bindErr
}

// classifyBind converts the result of a user's bind to one of the errors of [connector.PasswordLogin], if it is one.
func classifyBind(result *goldap.SimpleBindResult, err error) error {
	// After an administrator has reset a password the bind succeeds, but only so that the user can change it.
	if mustChangePassword(result) {
		return connector.ErrPasswordExpired
	}
	if !goldap.IsErrorAnyOf(err, bindRejections...) {
		return explain(err)
	}
	_, details, _ := strings.Cut(err.Error(), "AcceptSecurityContext error, data ")
	windowsError, _, _ := strings.Cut(details, ",")
	switch windowsError {
	case windowsPasswordExpired, windowsPasswordMustChange:
		return connector.ErrPasswordExpired
	case windowsAccountDisabled, windowsAccountExpired:
		return connector.ErrAccountDisabled
	default:
		return fmt.Errorf("%w: %w", connector.ErrWrongPassword, explain(err))
	}
}

func mustChangePassword(result *goldap.SimpleBindResult) bool {
	if result == nil {
		return false
	}
	control := goldap.FindControl(result.Controls, goldap.ControlTypeBeheraPasswordPolicy)
	status, present := control.(*goldap.ControlBeheraPasswordPolicy)
	if !present {
		return false
	}
	return status.Error == goldap.BeheraPasswordExpired || status.Error == goldap.BeheraChangeAfterReset
}
