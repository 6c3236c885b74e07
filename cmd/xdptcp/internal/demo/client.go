package demo

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

const (
	echoSize  = 64 << 20
	parallel  = 32
	loadFor   = time.Second
	stepLimit = 30 * time.Second

	request      = "GET / HTTP/1.1\r\nHost: demo\r\n\r\n"
	reply        = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
	closeRequest = "GET / HTTP/1.1\r\nHost: demo\r\nConnection: close\r\n\r\n"
	closeReply   = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok"
)

// client uses ordinary kernel sockets.
type client struct {
	host   *lab.Host
	server netip.AddrPort
}

// connected runs f on a new connection, which is closed if ctx ends.
func (cl client) connected(ctx context.Context, f func(*net.TCPConn) error) error {
	ctx, cancel := context.WithTimeout(ctx, stepLimit)
	defer cancel()
	c, err := cl.host.DialContext(ctx, "tcp", cl.server.String())
	if err != nil {
		return err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { _ = c.SetDeadline(time.Now()) })()
	return f(c.(*net.TCPConn))
}

func (cl client) get(ctx context.Context) (string, error) {
	web := http.Client{Timeout: stepLimit, Transport: &http.Transport{DialContext: cl.host.DialContext}}
	defer web.CloseIdleConnections()
	url := fmt.Sprintf("http://%v/", cl.server)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return "", err
	}
	resp, err := web.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("status %s", resp.Status)
	}
	return fmt.Sprintf("GET %s: %s", url, resp.Status), expectLast(resp.Body, []byte("ok"))
}

func (cl client) echo(ctx context.Context) (string, error) {
	data := make([]byte, echoSize)
	_, _ = rand.Read(data) // never fails
	began := time.Now()
	err := cl.connected(ctx, func(c *net.TCPConn) error {
		go func() {
			// A failure shows as a failure to read the same back.
			if _, err := c.Write(data); err == nil {
				_ = c.CloseWrite()
			}
		}()
		return expectLast(c, data)
	})
	return fmt.Sprintf("%d MiB of random bytes came back unchanged, at %.2f Gbit/s each way",
		echoSize>>20, 8*echoSize/time.Since(began).Seconds()/1e9), err
}

func (cl client) requests(ctx context.Context) (string, error) {
	rate, err := load(func(more func() bool) error {
		return cl.connected(ctx, func(c *net.TCPConn) (err error) {
			for err == nil && more() {
				if _, err = io.WriteString(c, request); err == nil {
					err = expect(c, []byte(reply))
				}
			}
			return err
		})
	})
	return fmt.Sprintf("%.0f a second on %d connections", rate, parallel), err
}

func (cl client) connections(ctx context.Context) (string, error) {
	once := func(c *net.TCPConn) error {
		if _, err := io.WriteString(c, closeRequest); err != nil {
			return err
		}
		return expectLast(c, []byte(closeReply))
	}
	rate, err := load(func(more func() bool) (err error) {
		for err == nil && more() {
			err = cl.connected(ctx, once)
		}
		return err
	})
	return fmt.Sprintf("%.0f a second, with one request each", rate), err
}

// load runs loops in parallel and returns their rounds per second. Each calls
// more before a round.
func load(loop func(more func() bool) error) (rate float64, err error) {
	var (
		rounds  atomic.Int64
		running sync.WaitGroup
		failed  sync.Once
	)
	began := time.Now()
	more := func() bool { return time.Since(began) < loadFor && rounds.Add(1) > 0 }
	for range parallel {
		running.Go(func() {
			if failure := loop(more); failure != nil {
				failed.Do(func() { err = failure })
			}
		})
	}
	running.Wait()
	return float64(rounds.Load()) / time.Since(began).Seconds(), err
}

func expect(r io.Reader, want []byte) error {
	got := make([]byte, min(len(want), 64<<10))
	for at := 0; at < len(want); at += len(got) {
		got = got[:min(len(got), len(want)-at)]
		if _, err := io.ReadFull(r, got); err != nil {
			return fmt.Errorf("after %d of %d bytes: %w", at, len(want), err)
		}
		if !bytes.HasPrefix(want[at:], got) {
			return fmt.Errorf("wrong data between offsets %d and %d", at, at+len(got))
		}
	}
	return nil
}

// expectLast is expect followed by the end of the stream.
func expectLast(r io.Reader, want []byte) error {
	if err := expect(r, want); err != nil {
		return err
	}
	extra, err := io.CopyN(io.Discard, r, 1)
	if extra > 0 {
		return errors.New("more data came than was due")
	}
	if err == io.EOF {
		return nil
	}
	return err
}
