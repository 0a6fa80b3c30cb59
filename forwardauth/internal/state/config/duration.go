package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Duration reads like 90s, 12h or 30d. Zero means the setting's default.
type Duration time.Duration

// Off is the Duration written "off" or "0".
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
	var days uint64
	var rest time.Duration
	var err error
	if count, after, found := strings.Cut(written, "d"); found {
		days, err = strconv.ParseUint(count, 10, 16)
		if after == "" {
			after = "0"
		}
		written = after
	}
	if err == nil {
		rest, err = time.ParseDuration(written)
	}
	total := time.Duration(days)*day + rest
	if err != nil || rest < 0 || rest > maxDuration || total > maxDuration {
		return fmt.Errorf("%q is not a duration: write a number and a unit, such as 90s, 12h or 30d, up to 3650d", text)
	}
	*d = Duration(total)
	if total == 0 {
		*d = Off
	}
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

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

// Value returns the length of time, or zero for Off.
func (d Duration) Value() time.Duration { return max(time.Duration(d), 0) }
