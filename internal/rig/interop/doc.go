// Package interop tests and measures the engine against Linux through a router
// that loses packets, queues them and has a smaller MTU.
package interop
