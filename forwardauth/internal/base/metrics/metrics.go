// Package metrics declares an engine's Prometheus metrics. No label takes its value from a request, so the config
// alone determines the number of series.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

// Metrics holds one engine's metrics. It implements prometheus.Collector.
type Metrics struct {
	Decisions       *prometheus.CounterVec
	DecisionSeconds prometheus.Histogram
	Logins          *prometheus.CounterVec
	CacheMisses     prometheus.Counter
	ProviderUp      *prometheus.GaugeVec
	Notifications   *prometheus.CounterVec

	all []prometheus.Collector
}

// New returns metrics that are not registered yet.
func New() *Metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	m := &Metrics{
		Decisions:     counter("postern_decisions_total", "Requests decided, by outcome.", "outcome"),
		Logins:        counter("postern_logins_total", "Credentials presented, by method and result.", "method", "result"),
		Notifications: counter("postern_notifications_total", "Messages sent to admins and apps, by kind and result.", "kind", "result"),
		CacheMisses: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "postern_cache_misses_total", Help: "Credentials that had to be verified afresh.",
		}),
		DecisionSeconds: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "postern_decision_seconds", Help: "Time to decide on a request, for a sample of one in 16.",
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

// FromBool returns the gauge value for a condition: 1 for true and 0 for false.
func FromBool(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// SumBy reads a counter or a gauge, and adds up its series by the value of one label.
func SumBy(collector prometheus.Collector, label string) map[string]float64 {
	series := make(chan prometheus.Metric)
	go func() {
		collector.Collect(series)
		close(series)
	}()
	sums := map[string]float64{}
	for metric := range series {
		var sample dto.Metric
		// Write cannot fail for a counter or a gauge.
		_ = metric.Write(&sample)
		for _, pair := range sample.GetLabel() {
			if pair.GetName() == label {
				sums[pair.GetValue()] += sample.GetCounter().GetValue() + sample.GetGauge().GetValue()
			}
		}
	}
	return sums
}
