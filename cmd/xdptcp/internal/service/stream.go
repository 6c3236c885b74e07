// Package service has the handlers behind xdptcp serve. None of them allocates
// for a request or a connection.
package service

import "github.com/xdptcp/xdptcp/engine"

// blockSize is the most that one Send can take.
const blockSize = 64 << 10

// hangUp's only errors say that the connection is closing already.
func hangUp(c engine.Conn) { _ = c.Close() }

// Echo sends back what it receives, and closes once the peer has and all is
// sent (RFC 862).
func Echo(*engine.Worker) *engine.Handler {
	return &engine.Handler{
		Name: "echo",
		OnData: func(c engine.Conn, data []byte) int {
			n, _ := c.Forward(data) // what is left stays in the receive buffer
			return n
		},
		OnWritable: func(c engine.Conn) { _ = c.Resume() },
		OnShutdown: hangUp,
	}
}

// Discard throws away what it receives, and closes once the peer has (RFC 863).
func Discard(*engine.Worker) *engine.Handler {
	return &engine.Handler{Name: "discard", OnShutdown: hangUp}
}

// SourcePeriod is the period of [Source]'s stream: byte i is i modulo this. It
// is prime, so that a misplaced segment or buffer shows.
const SourcePeriod = 251

// Source sends until the peer resets the connection, and discards what it receives.
func Source(*engine.Worker) *engine.Handler {
	pattern := make([]byte, blockSize+SourcePeriod)
	for i := range pattern {
		pattern[i] = byte(i % SourcePeriod)
	}
	var phases engine.Store[uint8]
	fill := func(c engine.Conn) {
		phase := phases.Of(c)
		for n := blockSize; n == blockSize; {
			n, _ = c.SendStatic(pattern[*phase:][:blockSize])
			*phase = uint8((int(*phase) + n) % SourcePeriod)
		}
	}
	return &engine.Handler{
		Name:   "source",
		OnSave: func(c engine.Conn, state *engine.StateWriter) { state.Uint(uint64(*phases.Of(c))) },
		OnRestore: func(c engine.Conn, state *engine.StateReader) error {
			*phases.Of(c) = uint8(state.Uint() % SourcePeriod)
			return nil
		},
		OnOpen:     fill,
		OnWritable: fill,
		OnEOF:      func(engine.Conn) {}, // a peer with nothing to say may still be reading
		OnShutdown: hangUp,
	}
}
