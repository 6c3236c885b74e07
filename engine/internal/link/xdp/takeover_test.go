package xdp

import (
	"crypto/rand"
	"flag"
	"log/slog"
	"net/netip"
	"os"
	"testing"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

var pin = flag.Bool("pin-takeover", false, "record the state's present format in testdata, if it is a new one")

// pinned has the layer's part of an offer, and then what Save and Switch write.
const pinned = "testdata/takeover-v1"

// deliver returns a message's text and copies of its descriptors.
func deliver(t *testing.T, w *takeover.Writer) (text []byte, files []int) {
	door := takeover.Door{Name: rand.Text()}
	ln, err := door.Listen()
	must(t, err)
	defer ln.Close()
	to, err := door.Knock()
	must(t, err)
	defer to.Close()
	from, _ := ln.Accept()
	defer from.Close()
	must(t, from.Send(takeover.Offer, w))
	r, err := to.Expect(takeover.Offer)
	must(t, err)
	text = r.Rest()
	for fd := r.File(); fd >= 0; fd = r.File() {
		files = append(files, fd)
	}
	return text, files
}

// The descriptors are those of a living layer that is like the one which was recorded.
func TestTheFirstFormatOfAnOfferIsRead(t *testing.T) {
	t.Parallel()
	const index = 1000
	ns := labtest.Namespace(t)
	_, err := ns.Run("ip", "link", "add", "near", "index", "1000", "up", "numrxqueues", "1", "numtxqueues", "1",
		"type", "veth", "peer", "far", "numrxqueues", "1", "numtxqueues", "1")
	must(t, err)
	open := func(inherit func(takeover.Door) (*takeover.Reader, error)) (l *Layer) {
		must(t, ns.Do(func() (err error) {
			l, err = Open(Config{Interfaces: []string{"near"}}, link.Owner{Log: slog.New(slog.DiscardHandler), Movable: true, Inherit: inherit})
			return err
		}))
		t.Cleanup(l.Close)
		return l
	}
	old, local := open(nil), netip.AddrPortFrom(netip.Addr{}, 7)
	remote := link.Remote{Local: seg.AddrFrom(netip.MustParseAddr("198.18.0.1")), Addr: seg.AddrFrom(netip.MustParseAddr("198.18.0.2")), Port: 80}
	listener, err := old.Reserve(local, link.DualStack)
	must(t, err)
	must(t, listener.Steer())
	_, err = old.SteerRemote(remote, 0)
	must(t, err)
	var w takeover.Writer
	bequest := old.Offer(&w, []link.Listener{listener})
	offer, files := deliver(t, &w)

	if _, fds := old.plan.Load().sockets[0].Describe(); fds == nil {
		t.Skip("sockets cannot move before Linux 6.4")
	}
	text, err := os.ReadFile(pinned)
	if err != nil && *pin {
		w.Append(offer)
		bequest.Save(&w)
		own, _ := old.devices[0].program.FDs()
		var request takeover.Writer
		request.Bool(false)
		request.File(own)
		asked, programs := deliver(t, &request)
		bequest.Switch(takeover.NewReader(asked, programs...), &w)
		text, err = w.Text(), os.WriteFile(pinned, w.Text(), 0o644)
	}
	must(t, err)
	r := takeover.NewReader(text, files...)
	defer r.Close()
	heir := open(func(takeover.Door) (*takeover.Reader, error) { return r, nil })
	heir.heir.Restore(r)
	heir.heir.Switched(r)
	must(t, r.Err())
	listeners, d := heir.heir.Listeners(), heir.devices[0]
	if r.More() || len(listeners) != 1 || listeners[0].Local != local || heir.remotes.steered[remote] == nil ||
		d.Index != index || len(d.members[0].sockets) != 1 || len(d.earlier.Load().Verdicts) != 8 {
		t.Errorf("the heir has the listeners %v, the remotes %v and the device %+v", listeners, heir.remotes.steered, d)
	}
}
