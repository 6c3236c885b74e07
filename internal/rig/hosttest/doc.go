// Package hosttest holds the tests of the engine under what real hosts do to
// it: many queues, overload, faults and restarts.
package hosttest
