package control

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// answerWithin bounds the wait for an engine that is stopped or stuck.
const answerWithin = 30 * time.Second

// Client is a connection to an engine, good for one request.
type Client struct {
	// PID is the engine's process, or zero if that is in another PID namespace.
	PID int

	conn     *net.UnixConn
	in       *gob.Decoder
	patience time.Duration // for each reply
}

// Dial finds the engine on an interface in the calling thread's network namespace.
func Dial(name string) (*Client, error) {
	iface, err := net.InterfaceByName(name)
	if err != nil {
		return nil, fmt.Errorf("no interface %q in this network namespace: choose one that ip link lists", name)
	}
	addresses, err := listening(namePrefix(iface.Index))
	if err != nil {
		return nil, fmt.Errorf("cannot list the local sockets: mount /proc: %w", err)
	}
	var failure error
	for _, address := range addresses {
		c, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: address})
		if err != nil {
			continue
		}
		peer, err := peerOf(c)
		if err == nil && (isRootOrUs(peer) || steers(peer, iface.Index)) {
			return &Client{PID: int(peer.Pid), conn: c, in: gob.NewDecoder(c), patience: answerWithin}, nil
		}
		if c.Close(); err == nil {
			failure = fmt.Errorf("%w that process %d of user %d is the engine on %s: run this as root or as the engine's user", errUnverified, peer.Pid, peer.Uid, name)
		}
	}
	if failure == nil {
		failure = errNoEngine(name)
	}
	return nil, failure
}

var errUnverified = errors.New("cannot verify")

func errNoEngine(name string) error {
	cure := "start one with inspection on, or enter its network namespace"
	if others := slices.DeleteFunc(inspectable(), func(other string) bool { return other == name }); len(others) > 0 {
		cure = "choose from " + strings.Join(others, ", ") + ", or " + cure
	}
	return fmt.Errorf("no engine can be inspected on %s: %s", name, cure)
}

// listening returns the names of the listening unix sockets that have the prefix.
func listening(prefix string) (names []string, err error) {
	const columns, flagsColumn, acceptsConnections = 8, 3, 1 << 16
	table, err := os.ReadFile("/proc/thread-self/net/unix")
	for line := range strings.Lines(string(table)) {
		if row := strings.Fields(line); len(row) == columns && strings.HasPrefix(row[columns-1], prefix) {
			if flags, _ := strconv.ParseUint(row[flagsColumn], 16, 32); flags&acceptsConnections != 0 {
				names = append(names, row[columns-1])
			}
		}
	}
	return names, err
}

// Allow gives the engine that much longer for each reply.
func (c *Client) Allow(longer time.Duration) { c.patience += longer }

// Close ends the connection, and with it any capture.
func (c *Client) Close() error { return c.conn.Close() }

// ask returns the first reply.
func (c *Client) ask(req request) (reply, error) {
	// An engine that refuses does not wait for the request, and its reply says why.
	if err := gob.NewEncoder(c.conn).Encode(req); err != nil && !errors.Is(err, syscall.EPIPE) {
		return reply{}, err
	}
	return c.nextSoon()
}

func (c *Client) nextSoon() (reply, error) {
	_ = c.conn.SetReadDeadline(time.Now().Add(c.patience))
	return c.next()
}

func (c *Client) next() (r reply, err error) {
	switch err = c.in.Decode(&r); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return r, fmt.Errorf("the engine does not answer: see whether process %d is stopped or a handler blocks", c.PID)
	case err != nil:
		return r, fmt.Errorf("lost the engine: see whether process %d has ended: %w", c.PID, err)
	case r.Error != "":
		return r, errors.New(r.Error)
	}
	return r, nil
}

// Conns calls each for every match. The list is not of a single moment.
func (c *Client) Conns(filter Filter, each func(*Conn) error) error {
	r, err := c.ask(request{Command: commandConns, Filter: filter})
	for ; err == nil && !r.Last; r, err = c.nextSoon() {
		for i := range r.Conns {
			if err := each(&r.Conns[i]); err != nil {
				return err
			}
		}
	}
	return err
}

// StartCapture returns once every worker is capturing. A snapLength of zero
// keeps whole frames.
func (c *Client) StartCapture(filter Filter, snapLength int) error {
	_, err := c.ask(request{Command: commandCapture, Filter: filter, SnapLength: snapLength})
	return err
}

// ReadCapture calls each with the frames in batches, and with the number for
// which there was no room. It returns after the last batch, once ctx has ended
// or the engine has closed.
func (c *Client) ReadCapture(ctx context.Context, each func(frames []Frame, missed uint64) error) error {
	_ = c.conn.SetReadDeadline(time.Time{})
	defer context.AfterFunc(ctx, func() { _ = c.conn.CloseWrite() })()
	for {
		r, err := c.next()
		if err != nil || r.Last {
			return err
		}
		if err := each(r.Frames, r.Missed); err != nil {
			return err
		}
	}
}
