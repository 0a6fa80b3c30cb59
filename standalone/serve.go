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
	"go.uber.org/zap"

	"github.com/postern/postern/internal/reload"

	"github.com/postern/postern/forwardauth"
)

// Limits on connections.
const (
	readTimeout = 10 * time.Second
	// writeTimeout applies only with TLS. See configureTLS.
	writeTimeout = time.Minute
	// idleTimeout is longer than that of any proxy, so that the proxy is the side that closes an idle connection.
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

	engine   atomic.Pointer[reload.Engine]
	pair     atomic.Pointer[tls.Certificate]
	retiring sync.WaitGroup
}

// Serve runs until ctx ends, then finishes the requests in flight. It calls load
// at the start and at each SIGHUP; if a reload fails, the old config keeps running.
// The log and the setup link go to out.
func Serve(ctx context.Context, load func() (forwardauth.Config, error), out io.Writer) (err error) {
	reloadSignals := make(chan os.Signal, 1)
	signal.Notify(reloadSignals, syscall.SIGHUP)
	defer signal.Stop(reloadSignals)

	s := &server{load: load, out: out, level: zap.NewAtomicLevel(), metrics: prometheus.NewRegistry()}
	s.log = newLog(out, s.level)
	s.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	if s.started, err = s.completeConfig(); err != nil {
		return err
	}
	// Listen before starting the engine, so that no setup link is issued when the port is in use.
	listeners, err := listenAll(s.started.Listen, s.started.MetricsListen)
	if err != nil {
		return err
	}
	defer closeAll(listeners)
	if err := s.startEngine(ctx, s.started); err != nil {
		return err
	}
	serving, stopped := context.WithCancel(context.WithoutCancel(ctx))
	defer stopped()
	failed := make(chan error, len(listeners))
	var servers []*http.Server
	for i, listener := range listeners {
		// The first listener is the main one. The second, if there is one, serves the metrics.
		var handler http.Handler = s
		if i > 0 {
			handler = s.metricsHandler()
		}
		running := s.newHTTPServer(handler)
		servers = append(servers, running)
		listener = withCoarseDeadlines(serving, listener)
		if i == 0 && s.started.TLS != nil {
			configureTLS(running, s.pair.Load, writeTimeout)
			go func() { failed <- running.ServeTLS(listener, "", "") }()
		} else {
			go func() { failed <- running.Serve(listener) }()
		}
	}
	s.log.Info("serving", zap.String("url", s.started.URL), zap.Stringer("listen", listeners[0].Addr()),
		zap.Bool("tls", s.started.TLS != nil), zap.String("version", forwardauth.Version()))
	for {
		select {
		case <-reloadSignals:
			if err := s.reload(ctx); err != nil {
				s.log.Error("reload failed; the old config keeps running", zap.Error(err))
			}
		case err := <-failed:
			stopErr := s.stop(servers)
			return errors.Join(err, stopErr)
		case <-ctx.Done():
			return s.stop(servers)
		}
	}
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for {
		engine := s.engine.Load()
		if engine.Acquire() {
			defer engine.Release()
			engine.Routes.ServeHTTP(w, r)
			return
		}
		// The engine is retired. After a reload there is a new one to try; otherwise the server is stopping.
		if engine == s.engine.Load() {
			http.Error(w, "Postern is stopping.", http.StatusServiceUnavailable)
			return
		}
	}
}

func (s *server) newHTTPServer(handler http.Handler) *http.Server {
	// Routes that read a body or run for longer set their own deadlines.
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
	if err != nil {
		return config, err
	}
	config, _, err = forwardauth.Validate(config)
	return config, err
}

// startEngine starts an engine, sends all new requests to it, and retires the previous one in the background.
func (s *server) startEngine(ctx context.Context, config forwardauth.Config) error {
	pair, err := s.nextPair(config.TLS)
	if err != nil {
		return err
	}
	engine, err := reload.Start(ctx, config, s.log, s.out)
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
	if err := s.level.UnmarshalText([]byte(config.LogLevel)); err != nil {
		return err
	}
	return s.metrics.Register(engine.Metrics())
}

func (s *server) reload(ctx context.Context) error {
	config, err := s.completeConfig()
	if err != nil {
		return err
	}
	if err := s.startEngine(ctx, config); err != nil {
		return err
	}
	if config.Listen != s.started.Listen || config.MetricsListen != s.started.MetricsListen {
		s.log.Warn(`"listen" and "metrics_listen" change only at a restart`)
	}
	if (config.TLS == nil) != (s.started.TLS == nil) {
		s.log.Warn(`"tls" goes on or off only at a restart`)
	}
	s.log.Info("reloaded")
	return nil
}

func (s *server) stop(servers []*http.Server) error {
	s.log.Info("stopping")
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	for _, running := range servers {
		if err := running.Shutdown(ctx); err != nil {
			closeErr := running.Close()
			s.log.Warn("some requests did not finish in time", zap.Error(closeErr))
		}
	}
	s.retiring.Wait()
	return s.engine.Load().Retire()
}
