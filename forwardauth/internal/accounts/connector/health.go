package connector

import (
	"net/http"
	"strings"
	"time"
)

// Health is the result of [HealthChecker.CheckHealth].
type Health struct {
	Findings []Finding
	// ServerTime is the time on the provider's clock, or zero if the provider did not send it.
	ServerTime time.Time
}

// Severity says whether a [Finding] is a problem.
type Severity int

// The severities of a finding.
const (
	Failed Severity = iota
	Warning
	Passed
)

// Finding is one line in the output of "postern doctor".
type Finding struct {
	Severity Severity
	// Text names the provider and says what was found.
	Text string
	// Fix tells the operator what to do. It is empty if the check passed.
	Fix string
}

// Pass records a check that passed.
func (h *Health) Pass(text string) {
	h.Findings = append(h.Findings, Finding{Severity: Passed, Text: text})
}

// Warn records something that may be a mistake.
func (h *Health) Warn(text, fix string) {
	h.Findings = append(h.Findings, Finding{Severity: Warning, Text: text, Fix: fix})
}

// Fail records something that prevents logins.
func (h *Health) Fail(text, fix string) {
	h.Findings = append(h.Findings, Finding{Severity: Failed, Text: text, Fix: fix})
}

// Describe formats an error as the text of a finding: "topic: error."
func Describe(topic string, err error) string {
	return topic + ": " + strings.TrimRight(err.Error(), ". \n") + "."
}

// ServerTime returns the time on the clock of the server that sent a response, or zero if the response does not show it.
func ServerTime(header http.Header) time.Time {
	// A response from a cache has an Age header, and repeats an old date.
	if header.Get("Age") != "" {
		return time.Time{}
	}
	date, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		return time.Time{}
	}
	return date
}
