// Package check holds the conversations of health checks. They block, so each
// probe has a goroutine.
package check

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
)

// Conn is an open connection whose reads fail when the probe's time is up. Close resets it.
type Conn interface {
	net.Conn

	// Finish closes in order, after what was written.
	Finish()
}

// Probe is one check of one backend.
type Probe struct {
	*config.Backend
	Addr  netip.AddrPort
	Trust *Trust
	Dial  func(netip.AddrPort) (Conn, error)

	raw    Conn
	stream net.Conn // raw, or TLS over it
	wrote  bool
}

// Run returns nil if the backend passes, and a few words on what it answered.
func (p *Probe) Run() (detail string, err error) {
	k := p.Check
	if k.Type != config.TCPCheck || len(k.Steps) == 0 || k.Steps[0].Connect == nil {
		err = p.connect(new(config.Connect))
	}
	if err == nil {
		detail, err = conversations[k.Type](p)
	}
	p.hangUp(err == nil)
	return detail, err
}

var conversations = map[config.CheckType]func(*Probe) (string, error){
	config.TCPCheck: (*Probe).dialogue, config.HTTPCheck: (*Probe).http, config.HelloCheck: (*Probe).hello,
	config.RedisCheck: (*Probe).redis, config.MySQLCheck: (*Probe).mysql, config.PostgreSQLCheck: (*Probe).postgresql, config.SMTPCheck: (*Probe).smtp,
}

func (p *Probe) connect(to *config.Connect) error {
	p.hangUp(true)
	k := p.Check
	addr := netip.AddrPortFrom(cmp.Or(to.Address, k.Address, p.Addr.Addr()), cmp.Or(to.Port, k.Port, p.Addr.Port()))
	c, err := p.Dial(addr)
	if err != nil {
		return err
	}
	p.raw, p.stream, p.wrote = c, c, false
	version := cmp.Or(to.SendProxy, k.SendProxy)
	if version == "" && (k.Type != config.TCPCheck || len(k.Steps) > 0 || k.TLS) {
		version = p.SendProxy
	}
	if err := p.sendHeader(version); err != nil {
		return err
	}
	if to.TLS || k.TLS && !to.Plain && k.Type != config.HelloCheck {
		name := cmp.Or(to.ServerName, k.ServerName, p.Host)
		secure := tls.Client(c, p.Trust.config(name, cmp.Or(k.VerifyName, name, addr.Addr().String()), k.Verify))
		if err := secure.Handshake(); err != nil {
			return fmt.Errorf("TLS: %w", err)
		}
		p.stream = secure
	}
	return nil
}

func (p *Probe) sendHeader(version config.ProxyVersion) error {
	switch version {
	case config.ProxyV1: // it has no word for a proxy's own connection, and many servers refuse UNKNOWN
		ends := header.Ends{Source: addrPort(p.raw.LocalAddr()), Destination: addrPort(p.raw.RemoteAddr())}
		return p.send(string(ends.AppendV1(nil)))
	case config.ProxyV2:
		return p.send(string(new(header.Ends).AppendV2(nil)))
	}
	return nil
}

func addrPort(a net.Addr) netip.AddrPort { return a.(*net.TCPAddr).AddrPort() }

// hangUp resets, which leaves neither side in TIME-WAIT, unless the server may
// have something left to read.
func (p *Probe) hangUp(passed bool) {
	secure, isTLS := p.stream.(*tls.Conn)
	switch {
	case p.raw == nil:
	case passed && isTLS:
		_ = secure.CloseWrite() // the verdict stands
		p.raw.Finish()
	case passed && p.wrote && p.Check.Type != config.HTTPCheck:
		p.raw.Finish()
	default:
		p.raw.Close()
	}
	p.raw, p.stream = nil, nil
}

func (p *Probe) send(text string) error {
	p.wrote = true
	_, err := io.WriteString(p.stream, text)
	return err
}

func (p *Probe) read(n int) ([]byte, error) {
	b := make([]byte, n)
	n, err := io.ReadFull(p.stream, b)
	return b[:n], incomplete(b[:n], err)
}

// incomplete explains an error that came after the start of a reply.
func incomplete(reply []byte, err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the backend closed the connection")
	}
	if err != nil && len(reply) > 0 {
		return fmt.Errorf("%w after %.80q", err, reply)
	}
	return err
}

func unexpected(reply []byte) error { return fmt.Errorf("the reply starts %.80q", reply) }
