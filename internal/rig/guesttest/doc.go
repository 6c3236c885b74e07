// Package guesttest tests the xdptcp command on real drivers, bonds and VLANs.
// Its tests run one at a time, in the guest that make test-vm boots, and are
// skipped elsewhere.
package guesttest
