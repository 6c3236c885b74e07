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
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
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

	// Inherited, if not nil, is a predecessor's socket for the address. Listen closes it.
	Inherited *os.File
	// Moved reports whether a successor has the socket and the engine.
	Moved func() bool
}

// lastAnswers is how long requests in progress may take once a successor serves.
const lastAnswers = time.Second

// Server is an HTTP server.
type Server struct {
	cfg     Config
	http    *http.Server
	mux     *http.ServeMux
	socket  *net.TCPListener
	serving sync.Once
	open    atomic.Int32 // connections
}

func listen(address string, inherited *os.File) (*net.TCPListener, error) {
	var ln net.Listener
	var err error
	if inherited == nil {
		ln, err = net.Listen("tcp", address)
	} else {
		ln, err = net.FileListener(inherited)
		inherited.Close()
	}
	socket, isTCP := ln.(*net.TCPListener)
	if err == nil && !isTCP {
		ln.Close()
		err = syscall.EPROTOTYPE
	}
	return socket, err
}

// Listen opens a server's socket. Clients wait until Serve.
func Listen(address string, cfg Config) (*Server, error) {
	ln, err := listen(address, cfg.Inherited)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: choose a free port on an address of this host: %w", err)
	}
	errorLog := slog.NewLogLogger(cfg.Log.Handler(), slog.LevelWarn)
	mux := http.NewServeMux()
	s := &Server{cfg: cfg, mux: mux, socket: ln}
	mux.Handle("GET /metrics", promhttp.HandlerFor(cfg.Metrics, promhttp.HandlerOpts{ErrorLog: errorLog, MaxRequestsInFlight: 8}))
	mux.Handle("GET /healthz", s.check(cfg.Healthy))
	mux.Handle("GET /readyz", s.check(cfg.Ready))
	if cfg.Pprof {
		mux.HandleFunc("/debug/pprof/", pprof.Index)
		mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
		mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	}
	s.http = &http.Server{
		Handler: http.HandlerFunc(s.answer), ConnState: s.count, ErrorLog: errorLog, MaxHeaderBytes: 16 << 10,
		ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 5 * time.Minute,
	}
	return s, nil
}

// Serve starts to answer, unless it has.
func (s *Server) Serve() {
	s.serving.Do(func() {
		go func() {
			if err := s.http.Serve(s.socket); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
				s.cfg.Log.Error("metrics are no longer served", "error", err)
			}
		}()
	})
}

// answer has a client ask again if this process is no longer the one to know.
func (s *Server) answer(w http.ResponseWriter, r *http.Request) {
	if !s.cfg.Moved() {
		s.mux.ServeHTTP(w, r)
		return
	}
	s.socket.Close()
	w.Header().Set("Connection", "close")
	http.Redirect(w, r, "/"+strings.TrimLeft(r.URL.RequestURI(), "/"), http.StatusTemporaryRedirect)
}

// Socket returns the listening socket, for a successor.
func (s *Server) Socket() syscall.Conn { return s.socket }

func (s *Server) check(f func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch err := f(); {
		case err == nil:
			fmt.Fprintln(w, "ok")
		case s.cfg.Moved(): // while f waited for the workers
			s.answer(w, r)
		default:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	}
}

// ShowPage serves the page at /, to GET and HEAD. It may be called once.
func (s *Server) ShowPage(page http.Handler) { s.mux.Handle("GET /{$}", page) }

// Addr returns the address, with the port that was picked if it was zero.
func (s *Server) Addr() net.Addr { return s.socket.Addr() }

// Close stops the server and closes its connections.
func (s *Server) Close() error {
	if s.socket.Close(); s.cfg.Moved() {
		s.awaitAnswers()
	}
	return s.http.Close()
}

// awaitAnswers also waits for requests that have yet to be read, which Shutdown would drop.
func (s *Server) awaitAnswers() {
	s.http.SetKeepAlivesEnabled(false)
	for end := time.Now().Add(lastAnswers); s.open.Load() > 0 && time.Now().Before(end); {
		time.Sleep(time.Millisecond)
	}
}

func (s *Server) count(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		s.open.Add(1)
	case http.StateClosed, http.StateHijacked:
		s.open.Add(-1)
	default:
	}
}
