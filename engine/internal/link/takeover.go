package link

import (
	"net/netip"

	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/seg"
)

// Movable is a [Layer] that can pass to another engine.
type Movable interface {
	// Doors returns where a successor looks for this layer's engine.
	Doors() []takeover.Door
	// Offer writes all that a successor can prepare with, while the workers run. If
	// it cannot, w fails.
	Offer(w *takeover.Writer, listeners []Listener) Bequest
	// Inheritance returns nil unless the layer was opened from an offer.
	Inheritance() Inheritance
}

// Bequest is the old layer's side of a takeover. Once Hold has succeeded, Resume or
// Commit must follow. The workers are held from after Hold until one of those has returned.
type Bequest interface {
	// Hold keeps the layer as it is, or fails if the offer is out of date.
	Hold() error
	// Save writes what has kept changing.
	Save(w *takeover.Writer)
	// Switch does what [Inheritance.Request] asks, and writes the answer. It reports
	// whether the successor has to bind the queues. The workers' ports may be read meanwhile.
	Switch(request *takeover.Reader, answer *takeover.Writer) (rebinding bool)
	// Unbind frees the queues for that.
	Unbind()
	// Resume undoes everything. The workers must refresh their ports.
	Resume()
	// Commit leaves only Close to do, which then disturbs nothing that has moved.
	Commit()
	// End is the last call, whatever has become of the offer.
	End()
}

// Inheritance is the new layer's side. Until Commit no frame may be taken or sent,
// and Close disturbs nothing. Reserve returns the inherited listener of an address.
type Inheritance interface {
	// Listeners returns those of the offer, in its order. They are steered.
	Listeners() []InheritedListener
	// Files returns about how many descriptors Restore will be given.
	Files() int
	// Restore reads what [Bequest.Save] has written, while the workers are held.
	Restore(r *takeover.Reader)
	// Request writes what the old layer must do for frames to come here, and reports
	// whether that includes Unbind.
	Request(w *takeover.Writer) (rebinding bool)
	// Switched reads the answer. The workers must then refresh their ports.
	Switched(r *takeover.Reader)
	// Commit comes before the workers are released, and Start after.
	Commit()
}

// InheritedListener is a listener with the address that it was reserved for.
type InheritedListener struct {
	Listener
	Local netip.AddrPort
}

// Save writes the remote.
func (r *Remote) Save(w *takeover.Writer) {
	w.Addr(r.Local.IP())
	w.AddrPort(r.AddrPort())
}

// ReadRemote undoes [Remote.Save].
func ReadRemote(r *takeover.Reader) Remote {
	local, remote := r.Addr(), r.AddrPort()
	r.Check(local.IsValid() && remote.IsValid() && local.Is4() == remote.Addr().Is4(), "a remote lacks an address")
	return Remote{Local: seg.AddrFrom(local), Addr: seg.AddrFrom(remote.Addr()), Port: remote.Port()}
}

// Totals returns the counters that go on after a takeover. The list only grows, at its end.
func (c *Counters) Totals() []*uint64 {
	return []*uint64{
		&c.RxPackets, &c.RxBytes, &c.TxPackets, &c.TxBytes, &c.RxNoFrame, &c.RxRingFull, &c.RxTooLong, &c.TxDevice, &c.TxNoRoom,
		&c.Invalid, &c.TxFull, &c.Kicks, &c.KicksDeferred, &c.FillEmpty, &c.Wakeups, &c.LargeSends, &c.LargeRefused,
		&c.LargeReceives,
	}
}
