package engine_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// asServerAndClient puts the engine on each side of a kernel peer.
func asServerAndClient(t *testing.T, test func(r *rig, ln net.Listener, address string, dial dialFunc)) {
	inBothModes(t, func(_ *testing.T, r *rig) {
		ln := r.listen()
		test(r, ln, r.near(portOf(ln)), r.Client.DialContext)
		ln = r.kernelListen()
		test(r, ln, r.far(portOf(ln)), r.DialContext)
	})
}

func TestHTTPWithTLSAndHTTP2(t *testing.T) {
	const size = 200_000
	asServerAndClient(t, func(r *rig, ln net.Listener, address string, dial dialFunc) {
		server := &httptest.Server{Listener: ln, TLS: &tls.Config{NextProtos: []string{"h2", "http/1.1"}}, Config: &http.Server{
			Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				if enginetest.CheckStream(req.Body, size) == nil {
					_, _ = io.Copy(w, enginetest.Stream(size))
				}
			}),
		}}
		server.StartTLS()
		defer server.Close()
		for major := 1; major <= 2; major++ {
			transport := server.Client().Transport.(*http.Transport).Clone()
			transport.DialContext, transport.TLSClientConfig.ServerName = dial, "example.com"
			transport.Protocols = new(http.Protocols)
			transport.Protocols.SetHTTP1(major == 1)
			transport.Protocols.SetHTTP2(major == 2)
			client := http.Client{Transport: transport, Timeout: enginetest.Patience}
			var requests sync.WaitGroup
			for range 4 {
				requests.Go(func() {
					for range 3 {
						reply, err := client.Post("https://"+address, "", enginetest.Stream(size))
						if err == nil {
							err = enginetest.CheckStream(reply.Body, size)
							reply.Body.Close()
						}
						if err != nil || reply.ProtoMajor != major {
							r.t.Errorf("HTTP/%d to %s: %v, %+v", major, address, err, reply)
						}
					}
				})
			}
			requests.Wait()
			transport.CloseIdleConnections()
		}
	})
}

func TestHijackedConnectionCarriesOn(t *testing.T) {
	asServerAndClient(t, func(r *rig, ln net.Listener, address string, dial dialFunc) {
		server := http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			if c, buffered, err := http.NewResponseController(w).Hijack(); err == nil {
				defer c.Close()
				_, _ = io.WriteString(c, "HTTP/1.1 101 Switching Protocols\r\nUpgrade: echo\r\nConnection: Upgrade\r\n\r\n")
				_, _ = io.Copy(c, buffered)
			}
		})}
		go func() { _ = server.Serve(ln) }()
		defer server.Close()
		c := r.keep(dial(r.t.Context(), "tcp", address))
		fmt.Fprint(c, "GET / HTTP/1.1\r\nHost: test\r\nUpgrade: echo\r\nConnection: Upgrade\r\n\r\n")
		if status, err := bufio.NewReader(c).ReadString('\n'); !strings.Contains(status, "101") {
			r.t.Fatalf("got %q, %v", status, err)
		}
		enginetest.VerifyEcho(r.t, c, 1<<20)
	})
}
