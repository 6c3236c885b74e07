package check

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// Trust is the contents of the files that a [config.Trust] names.
type Trust struct {
	roots        *x509.CertPool
	certificates []tls.Certificate
}

// LoadTrust reads the files.
func LoadTrust(files *config.Trust) (t *Trust, err error) {
	t = new(Trust)
	if t.roots, err = files.Roots(); err == nil {
		t.certificates, err = files.Certificates()
	}
	return t, err
}

// config verifies by itself, as crypto/tls cannot send one name and expect another, or any.
func (t *Trust) config(sent, expected string, verify bool) *tls.Config {
	c := &tls.Config{ServerName: sent, Certificates: t.certificates, InsecureSkipVerify: true}
	if !verify {
		return c
	}
	c.VerifyConnection = func(state tls.ConnectionState) error {
		options := x509.VerifyOptions{Roots: t.roots, Intermediates: x509.NewCertPool()}
		if expected != "*" {
			options.DNSName = expected
		}
		for _, intermediate := range state.PeerCertificates[1:] {
			options.Intermediates.AddCert(intermediate)
		}
		_, err := state.PeerCertificates[0].Verify(options)
		return err
	}
	return c
}

// deaf ends a handshake after its first message.
type deaf struct{ net.Conn }

func (deaf) Read([]byte) (int, error) { return 0, io.EOF }

func (p *Probe) hello() (string, error) {
	const alert, handshake = 21, 22 // RFC 8446 §5.1
	_ = tls.Client(deaf{p.stream}, p.Trust.config(cmp.Or(p.Check.ServerName, p.Host), "", false)).Handshake()
	record, err := p.read(5)
	if err == nil && (record[0] != alert && record[0] != handshake || record[1] != 3) {
		err = unexpected(record)
	}
	return "speaks TLS", err
}
