package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Duration is a length of time, written like 90s, 12h or 30d. Zero means the setting's default.
type Duration time.Duration

// Off switches off a setting that has a default. It is written "off" or "0".
const Off Duration = -1

const (
	day         = 24 * time.Hour
	maxDuration = 3650 * day
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	written := strings.ToLower(strings.ReplaceAll(string(text), " ", ""))
	if written == "off" {
		*d = Off
		return nil
	}
	total, ok := parseDuration(written)
	if !ok {
		return fmt.Errorf("%q is not a duration: write a number and a unit, such as 90s, 12h or 30d, up to 3650d", text)
	}
	*d = Duration(total)
	if total == 0 {
		*d = Off
	}
	return nil
}

// parseDuration is time.ParseDuration with an optional number of days in front.
func parseDuration(text string) (time.Duration, bool) {
	count, afterDays, hasDays := strings.Cut(text, "d")
	if !hasDays {
		count = "0"
		afterDays = text
	} else if afterDays == "" {
		afterDays = "0"
	}
	days, err := strconv.ParseUint(count, 10, 16)
	if err != nil {
		return 0, false
	}
	rest, err := time.ParseDuration(afterDays)
	if err != nil || rest < 0 || rest > maxDuration {
		return 0, false
	}
	total := time.Duration(days)*day + rest
	return total, total <= maxDuration
}

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// String returns the duration as a config file would have it.
func (d Duration) String() string {
	value := time.Duration(d)
	switch {
	case value <= 0:
		return "off"
	case value%day == 0:
		return fmt.Sprintf("%dd", value/day)
	case value%time.Hour == 0:
		return fmt.Sprintf("%dh", value/time.Hour)
	default:
		return value.String()
	}
}

// Value returns the length of time, or zero for [Off].
func (d Duration) Value() time.Duration { return max(time.Duration(d), 0) }

// Size is a number of bytes in whole megabytes, written like 64MB or 2GB. Zero means the setting's default.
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
		if !found {
			continue
		}
		count, err := strconv.ParseUint(number, 10, 32)
		if err == nil && count > 0 && Size(count) <= maxSize/unit {
			*s = Size(count) * unit
			return nil
		}
	}
	return fmt.Errorf("%q is not a size: write a whole number and a unit, from 1MB to 64GB", text)
}

// MarshalText implements encoding.TextMarshaler.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// String returns the size as a config file would have it.
func (s Size) String() string {
	switch {
	case s%gigabyte == 0:
		return fmt.Sprintf("%dGB", s/gigabyte)
	case s%megabyte == 0:
		return fmt.Sprintf("%dMB", s/megabyte)
	}
	return fmt.Sprintf("%d bytes", int64(s))
}
