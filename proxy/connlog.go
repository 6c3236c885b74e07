package proxy

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/header"
)

const (
	// Together these allow each worker 400,000 connections a second.
	logRecords = 8192
	logEvery   = 20 * time.Millisecond

	logPatience = time.Second
	longestLine = 4 << 10
)

// record is a finished session, as the worker leaves it for the log.
type record struct {
	frontend              *frontendState
	backend               *backend
	ends                  header.Ends
	bytes                 [2]uint64
	duration, connectTime time.Duration
	retries               int32
	outcome               outcome
}

// entry is a line of the log.
type entry struct {
	Time             time.Time      `json:"time"`
	Frontend         string         `json:"frontend"`
	Client           netip.AddrPort `json:"client"`
	Destination      netip.AddrPort `json:"destination"`
	Pool             string         `json:"pool,omitempty"`
	Backend          string         `json:"backend,omitempty"`
	BytesFromClient  uint64         `json:"bytes_from_client"`
	BytesFromBackend uint64         `json:"bytes_from_backend"`
	Duration         float64        `json:"duration_seconds"`
	ConnectTime      float64        `json:"connect_seconds"`
	Retries          int32          `json:"retries"`
	Result           string         `json:"result"`
}

// recordRing has one writer, the worker, and one reader.
type recordRing struct {
	written atomic.Uint64
	_       [56]byte
	read    atomic.Uint64
	_       [56]byte
	records [logRecords]record
}

// connectionLog never makes a worker wait: what does not fit is counted and lost.
type connectionLog struct {
	log     *slog.Logger
	rings   []*recordRing // made before enabled is first set
	enabled atomic.Bool
	dropped atomic.Uint64

	next    atomic.Pointer[logFile] // for the writer to switch to
	stop    chan struct{}
	once    sync.Once
	stopped chan struct{} // nil until the writer has started
}

// logFile is where lines go. Its zero value takes none.
type logFile struct {
	io.Writer
	owned *os.File
}

func openLog(path string) (*logFile, error) {
	switch path {
	case "":
		return new(logFile), nil
	case "-":
		return &logFile{Writer: os.Stdout}, nil
	}
	// Without O_NONBLOCK, opening a FIFO would wait for its reader.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
	if err != nil {
		return nil, fmt.Errorf(`connection_log: %w: give a path that this user can write, or "-" for standard output`, err)
	}
	return &logFile{f, f}, nil
}

func (f *logFile) close() {
	if f != nil && f.owned != nil {
		f.owned.Close()
	}
}

func newConnectionLog(workers int, log *slog.Logger) *connectionLog {
	return &connectionLog{log: log, rings: make([]*recordRing, workers), stop: make(chan struct{})}
}

// use switches to another file. Calls of use and close must not overlap.
func (l *connectionLog) use(f *logFile) {
	if l.stopped == nil {
		if f.Writer == nil {
			return
		}
		for i := range l.rings {
			l.rings[i] = new(recordRing)
		}
		l.stopped = make(chan struct{})
		defer func() { go l.write() }()
	}
	l.next.Swap(f).close()
	l.enabled.Store(f.Writer != nil)
}

func (l *connectionLog) add(worker int, s *session, now time.Duration) {
	if !l.enabled.Load() {
		return
	}
	r := l.rings[worker]
	at := r.written.Load()
	if at-r.read.Load() == logRecords {
		l.dropped.Add(1)
		return
	}
	r.records[at%logRecords] = record{s.frontend.frontendState, s.backend, s.ends, s.bytes, now - s.began, s.connectTime, s.retries, s.outcome}
	r.written.Store(at + 1)
}

func (l *connectionLog) write() {
	defer close(l.stopped)
	file, failing := l.next.Swap(nil), false
	defer func() { file.close(); l.next.Swap(nil).close() }()
	out := bufio.NewWriterSize(nil, 64<<10)
	tick := time.NewTicker(logEvery)
	defer tick.Stop()
	for last := false; !last; {
		select {
		case <-tick.C:
		case <-l.stop:
			last = true
		}
		next := l.next.Swap(nil)
		if next != nil && next.Writer != nil {
			file.close()
			file, next = next, nil
		}
		if file.Writer != nil {
			out.Reset(file)
			n := l.encodeWaiting(out)
			if err := out.Flush(); err != nil {
				if l.dropped.Add(n); !failing {
					l.log.Error("the connection log is losing lines", "error", err)
				}
				failing = true
			} else if n > 0 {
				failing = false
			}
		}
		if next != nil { // the log was turned off, and has had its last lines
			file.close()
			file = next
		}
	}
}

func (l *connectionLog) encodeWaiting(out *bufio.Writer) (n uint64) {
	encoder, now := json.NewEncoder(out), time.Now().UTC()
	for _, r := range l.rings {
		for at, end := r.read.Load(), r.written.Load(); at != end; at++ {
			e := r.records[at%logRecords].entry(now)
			r.read.Store(at + 1)
			if out.Available() < longestLine { // a successor may be appending too, so write whole lines
				_ = out.Flush()
			}
			_ = encoder.Encode(&e) // the last Flush reports the error
			n++
		}
	}
	return n
}

func (r *record) entry(now time.Time) entry {
	e := entry{
		Time: now, Frontend: r.frontend.name, Client: r.ends.Source, Destination: r.ends.Destination,
		BytesFromClient: r.bytes[client], BytesFromBackend: r.bytes[server],
		Duration: r.duration.Seconds(), ConnectTime: r.connectTime.Seconds(), Retries: r.retries, Result: outcomeNames[r.outcome],
	}
	if r.backend != nil {
		e.Pool, e.Backend = r.backend.pool.name, r.backend.label
	}
	return e
}

func (l *connectionLog) close() error {
	l.enabled.Store(false)
	l.once.Do(func() { close(l.stop) })
	if l.stopped == nil {
		return nil
	}
	select {
	case <-l.stopped:
		return nil
	case <-time.After(logPatience):
		return errors.New("its reader is not taking the last lines")
	}
}
