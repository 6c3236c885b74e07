// Package engine serves and opens TCP connections on AF_XDP, beside the kernel's own
// stack. The kernel keeps the interface, its addresses and every other port.
//
//	e, err := engine.Open(engine.Config{Interface: "eth0"})
//	if err != nil {
//		log.Fatal(err)
//	}
//	defer e.Close()
//	ln, err := e.Listen("tcp", ":80") // a net.Listener
//
// # What it needs
//
// The engine runs on Linux 5.15 or later, without cgo. Elsewhere a program that imports
// it still compiles, and [Open] returns [errors.ErrUnsupported], so that the program can
// fall back on package net.
//
// Open needs root, or these capabilities, which the program may drop afterwards:
//
//   - CAP_NET_RAW, CAP_NET_ADMIN and CAP_BPF
//   - CAP_PERFMON before Linux 5.18
//   - CAP_IPC_LOCK for rings beyond the memlock limit
//   - CAP_NET_BIND_SERVICE for as long as it opens ports below 1024
//
// # Which API
//
// [Engine.Listen] and [Engine.DialContext] give a [net.Listener] and a [net.Conn]. Choose
// them for net/http, TLS, gRPC and other existing code, and for requests that block or
// need real work.
//
// [Engine.Serve] and [Worker.Dial] run a [Handler] on the workers themselves, with no
// goroutine, lock or allocation between the ring and the program. Choose them for
// proxies, caches and very many connections. A handler must never block. Most read with
// [Handler.OnMessage] and answer with [Conn.SendAll], as the key-value server in
// github.com/xdptcp/xdptcp/examples/kv does.
//
// One engine can do both. [Config] and [Limits] set up the engine, and [Options] a connection.
//
// # Stopping
//
// TCP runs in the process, so what has been written is delivered only while the engine
// runs. Before the program exits, call [Engine.Shutdown], which waits for the connections
// to finish, or [Engine.Close], which waits two seconds at most. Both return an error if
// data was lost. Neither os.Exit nor a fatal signal runs a deferred Close, and peers then
// hear nothing until they send again. The host is left as it was in any case.
//
// # Testing
//
// Package [github.com/xdptcp/xdptcp/engine/enginetest] joins engines by a link in memory,
// with delay and loss if wanted. Tests that use it need no privileges.
package engine
