// Package metrics declares what an engine measures. No label takes its value
// from a request, so the number of series is fixed by the config.
package metrics

import "github.com/prometheus/client_golang/prometheus"

// Metrics is one engine's instruments, and a prometheus.Collector of them.
type Metrics struct {
	Decisions       *prometheus.CounterVec
	DecisionSeconds prometheus.Histogram
	Logins          *prometheus.CounterVec
	CacheMisses     prometheus.Counter
	ProviderUp      *prometheus.GaugeVec
	Notifications   *prometheus.CounterVec

	all []prometheus.Collector
}

// New returns instruments that are registered nowhere yet.
func New() *Metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	m := &Metrics{
		Decisions:     counter("postern_decisions_total", "Requests judged, by outcome.", "outcome"),
		Logins:        counter("postern_logins_total", "Credentials presented, by method and result.", "method", "result"),
		Notifications: counter("postern_notifications_total", "Messages sent to admins and apps, by kind and result.", "kind", "result"),
		CacheMisses: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "postern_cache_misses_total", Help: "Credentials that had to be verified afresh.",
		}),
		DecisionSeconds: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "postern_decision_seconds", Help: "Time to judge a request, for a sample of one in 16.",
			Buckets: prometheus.ExponentialBuckets(1e-6, 4, 12),
		}),
		ProviderUp: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "postern_provider_up", Help: "Whether the last call to a provider was answered.",
		}, []string{"provider"}),
	}
	m.all = []prometheus.Collector{m.Decisions, m.DecisionSeconds, m.Logins, m.CacheMisses, m.ProviderUp, m.Notifications}
	return m
}

// Gauge adds a value that is read at each scrape. Call it before registering.
func (m *Metrics) Gauge(name, help string, read func() float64) {
	m.all = append(m.all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, read))
}

// Describe implements prometheus.Collector.
func (m *Metrics) Describe(to chan<- *prometheus.Desc) {
	for _, collector := range m.all {
		collector.Describe(to)
	}
}

// Collect implements prometheus.Collector.
func (m *Metrics) Collect(to chan<- prometheus.Metric) {
	for _, collector := range m.all {
		collector.Collect(to)
	}
}

// Truth spells a condition as a gauge's value.
func Truth(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
