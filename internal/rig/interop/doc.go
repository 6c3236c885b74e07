// Package interop tests and measures the engine against Linux through a router
// that loses packets, queues them and has a smaller MTU, and through a relay with real delay.
package interop
