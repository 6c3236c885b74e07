// Package telemetry serves metrics, health checks and profiles. It uses a
// kernel socket, so that it still answers when the engine is in trouble.
package telemetry

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Config says what a [Server] serves.
type Config struct {
	Metrics prometheus.Gatherer
	// Healthy and Ready answer /healthz and /readyz. An error gives status 503.
	Healthy, Ready func() error
	Pprof          bool
	Log            *slog.Logger
}

// Server is a running HTTP server.
type Server struct {
	http *http.Server
	mux  *http.ServeMux
	addr net.Addr
}

// Listen starts a server.
func Listen(address string, cfg Config) (*Server, error) {
	ln, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: choose a free port on an address of this host: %w", err)
	}
	errorLog := slog.NewLogLogger(cfg.Log.Handler(), slog.LevelWarn)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(cfg.Metrics, promhttp.HandlerOpts{ErrorLog: errorLog, MaxRequestsInFlight: 8}))
	mux.Handle("GET /healthz", check(cfg.Healthy))
	mux.Handle("GET /readyz", check(cfg.Ready))
	if cfg.Pprof {
		mux.HandleFunc("/debug/pprof/", pprof.Index)
		mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
		mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	}
	s := &Server{mux: mux, addr: ln.Addr(), http: &http.Server{
		Handler: mux, ErrorLog: errorLog, MaxHeaderBytes: 16 << 10,
		ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 5 * time.Minute,
	}}
	go func() {
		if err := s.http.Serve(ln); !errors.Is(err, http.ErrServerClosed) {
			cfg.Log.Error("metrics are no longer served", "error", err)
		}
	}()
	return s, nil
}

func check(f func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := f(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	}
}

// ShowPage serves the page at /, to GET and HEAD. It may be called once.
func (s *Server) ShowPage(page http.Handler) { s.mux.Handle("GET /{$}", page) }

// Addr returns the address, with the port that was picked if it was zero.
func (s *Server) Addr() net.Addr { return s.addr }

// Close stops the server and closes its connections.
func (s *Server) Close() error { return s.http.Close() }
