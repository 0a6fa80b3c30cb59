package standalone

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/postern/postern/internal/lease"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth"
)

// Limits on connections.
const (
	readTimeout = 10 * time.Second
	// writeTimeout holds only with TLS: see speakTLS.
	writeTimeout = time.Minute
	// idleTimeout outlasts that of every proxy, which should be the one to hang up.
	idleTimeout    = 150 * time.Second
	maxHeaderBytes = 64 << 10
	stopTimeout    = 15 * time.Second
)

// server runs one engine at a time.
type server struct {
	load    func() (forwardauth.Config, error)
	out     io.Writer
	log     *zap.Logger
	level   zap.AtomicLevel
	metrics *prometheus.Registry
	started forwardauth.Config

	engine   atomic.Pointer[lease.Engine]
	pair     atomic.Pointer[tls.Certificate]
	retiring sync.WaitGroup
}

// Serve runs until ctx ends, then finishes the requests in flight. It calls load
// at the start and at each SIGHUP; if a reload fails, the old config keeps running.
// The log and the setup link go to out.
func Serve(ctx context.Context, load func() (forwardauth.Config, error), out io.Writer) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	s := &server{load: load, out: out, level: zap.NewAtomicLevel(), metrics: prometheus.NewRegistry()}
	s.log = newLog(out, s.level)
	s.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	if s.started, err = s.completeConfig(); err != nil {
		return err
	}
	// Listening comes first: a port in use should not cost a setup link.
	listeners, err := listenAll(s.started.Listen, s.started.MetricsListen)
	if err != nil {
		return err
	}
	defer closeAll(listeners)
	if err := s.adopt(ctx, s.started); err != nil {
		return err
	}
	serving, stopped := context.WithCancel(context.WithoutCancel(ctx))
	defer stopped()
	failed := make(chan error, len(listeners))
	var servers []*http.Server
	for i, listener := range listeners {
		running := s.newHTTPServer([]http.Handler{s, s.metricsHandler()}[i])
		servers = append(servers, running)
		listener = withCoarseDeadlines(serving, listener)
		if i == 0 && s.started.TLS != nil {
			speakTLS(running, s.pair.Load, writeTimeout)
			go func() { failed <- running.ServeTLS(listener, "", "") }()
		} else {
			go func() { failed <- running.Serve(listener) }()
		}
	}
	s.log.Info("serving", zap.String("url", s.started.URL), zap.Stringer("listen", listeners[0].Addr()),
		zap.Bool("tls", s.started.TLS != nil), zap.String("version", forwardauth.Version()))
	for {
		select {
		case <-hangups:
			s.reload(ctx)
		case err := <-failed:
			return errors.Join(err, s.stop(servers))
		case <-ctx.Done():
			return s.stop(servers)
		}
	}
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for {
		if engine := s.engine.Load(); engine.Acquire() {
			defer engine.Release()
			engine.Routes.ServeHTTP(w, r)
			return
		} else if engine == s.engine.Load() { // retired with no successor
			http.Error(w, "Postern is stopping.", http.StatusServiceUnavailable)
			return
		}
	}
}

func (s *server) newHTTPServer(handler http.Handler) *http.Server {
	// Routes that take a body or time set deadlines of their own.
	return &http.Server{
		Handler: handler, ReadTimeout: readTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: newServerLog(s.log),
	}
}

func (s *server) metricsHandler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	return mux
}

func (s *server) completeConfig() (forwardauth.Config, error) {
	config, err := s.load()
	if err == nil {
		config, _, err = forwardauth.Validate(config)
	}
	return config, err
}

// adopt starts an engine and sends all new requests to it.
func (s *server) adopt(ctx context.Context, config forwardauth.Config) error {
	pair, err := s.nextPair(config.TLS)
	if err != nil {
		return err
	}
	engine, err := lease.Start(ctx, config, s.log, s.out)
	if err != nil {
		return err
	}
	s.pair.Store(pair)
	if old := s.engine.Swap(engine); old != nil {
		s.metrics.Unregister(old.Metrics())
		s.retiring.Go(func() {
			if err := old.Retire(); err != nil {
				s.log.Warn("the previous config did not close cleanly", zap.Error(err))
			}
		})
	}
	return errors.Join(s.metrics.Register(engine.Metrics()), s.level.UnmarshalText([]byte(config.LogLevel)))
}

func (s *server) reload(ctx context.Context) {
	config, err := s.completeConfig()
	if err == nil {
		err = s.adopt(ctx, config)
	}
	if err != nil {
		s.log.Error("reload failed; the old config keeps running", zap.Error(err))
		return
	}
	if config.Listen != s.started.Listen || config.MetricsListen != s.started.MetricsListen {
		s.log.Warn(`"listen" and "metrics_listen" change only at a restart`)
	}
	if (config.TLS == nil) != (s.started.TLS == nil) {
		s.log.Warn(`"tls" goes on or off only at a restart`)
	}
	s.log.Info("reloaded")
}

func (s *server) stop(servers []*http.Server) error {
	s.log.Info("stopping")
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	for _, running := range servers {
		if running.Shutdown(ctx) != nil {
			s.log.Warn("some requests did not finish in time", zap.Error(running.Close()))
		}
	}
	s.retiring.Wait()
	return s.engine.Load().Retire()
}
