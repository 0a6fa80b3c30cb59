package config

import (
	"fmt"
	"strconv"
	"strings"
)

// Size is a number of bytes, and reads like 64MB or 2GB. Zero means the setting's default.
type Size int64

const (
	megabyte Size = 1 << 20
	gigabyte Size = 1 << 30
	maxSize       = 64 * gigabyte
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error {
	written := strings.ToUpper(strings.ReplaceAll(string(text), " ", ""))
	for suffix, unit := range map[string]Size{"MB": megabyte, "GB": gigabyte} {
		number, found := strings.CutSuffix(written, suffix)
		if count, err := strconv.ParseUint(number, 10, 32); found && err == nil && count > 0 && Size(count) <= maxSize/unit {
			*s = Size(count) * unit
			return nil
		}
	}
	return fmt.Errorf("%q is not a size: write a whole number and a unit, from 1MB to 64GB", text)
}

// MarshalText implements encoding.TextMarshaler.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

func (s Size) String() string {
	switch {
	case s%gigabyte == 0:
		return fmt.Sprintf("%dGB", s/gigabyte)
	case s%megabyte == 0:
		return fmt.Sprintf("%dMB", s/megabyte)
	}
	return fmt.Sprintf("%d bytes", int64(s))
}
