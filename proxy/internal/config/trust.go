package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// Roots reads the CA file. Without one it returns nil, which stands for the system's.
func (t *Trust) Roots() (*x509.CertPool, error) {
	if t.CAFile == "" {
		return nil, nil
	}
	pem, err := readFile(t.CAFile, "PEM file")
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s: it holds no certificate: give a PEM file", t.CAFile)
	}
	return roots, nil
}

// Certificates reads the client's certificate, if there is one.
func (t *Trust) Certificates() ([]tls.Certificate, error) {
	if t.CertFile == "" {
		return nil, nil
	}
	chain, err := readFile(t.CertFile, "PEM file")
	if err != nil {
		return nil, err
	}
	key, err := readFile(cmp.Or(t.KeyFile, t.CertFile), "PEM file")
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, fmt.Errorf("%s: %w: give a PEM certificate, with its key in the same file or in key_file", t.CertFile, err)
	}
	return []tls.Certificate{pair}, nil
}
