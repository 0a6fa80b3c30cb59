package store

import (
	"database/sql"
	"database/sql/driver"
	"fmt"
)

// What the column switched_off holds, beside 0. The column disabled is true for either
// reason, so that a replica of format 1 refuses a user who is switched off.
const (
	offAlone       = 1
	offAndDisabled = 2
)

// shutOut is the column disabled.
type shutOut struct{ user *User }

func (s shutOut) Value() (driver.Value, error) { return s.user.Disabled || s.user.SwitchedOff, nil }

func (s shutOut) Scan(stored any) error {
	var disabled sql.NullBool
	err := disabled.Scan(stored)
	s.user.Disabled = disabled.Bool
	return err
}

// switchedOff is that column. It must be read after the column disabled.
type switchedOff struct{ user *User }

func (s switchedOff) Value() (driver.Value, error) {
	switch {
	case !s.user.SwitchedOff:
		return int64(0), nil
	case s.user.Disabled:
		return int64(offAndDisabled), nil
	}
	return int64(offAlone), nil
}

func (s switchedOff) Scan(stored any) error {
	state, ok := stored.(int64)
	if !ok {
		return fmt.Errorf("%T is not a number", stored)
	}
	s.user.SwitchedOff, s.user.Disabled = state != 0, s.user.Disabled && state != offAlone
	return nil
}

// SwitchedOffAmong returns those of some users who are switched off.
func (r *Reader) SwitchedOffAmong(userIDs []string) ([]string, error) {
	return r.among("SELECT id FROM postern_users WHERE switched_off <> 0 AND id IN (ROWS)", userIDs)
}
