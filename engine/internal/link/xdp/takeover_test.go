package xdp

import (
	"cmp"
	"crypto/rand"
	"flag"
	"log/slog"
	mathrand "math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

var pin = flag.Bool("pin-takeover", false, "record the state's present format in testdata, if it is a new one")

// pinned has the layer's part of an offer, and then what Save and Switch write.
const pinned = "testdata/takeover-v1"

// deliver returns a message's text and copies of its descriptors.
func deliver(t testing.TB, w *takeover.Writer) (text []byte, files []int) {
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

var (
	offeredLocal  = netip.AddrPortFrom(netip.Addr{}, 7)
	offeredRemote = link.Remote{Local: seg.AddrFrom(netip.MustParseAddr("198.18.0.1")), Addr: seg.AddrFrom(netip.MustParseAddr("198.18.0.2")), Port: 80}
)

const offeredIndex = 1000

// offering is a living layer that is like the one which was recorded, for its descriptors.
type offering struct {
	ns      *lab.Namespace
	old     *Layer
	bequest link.Bequest
	text    []byte
	files   []int
}

func newOffering(t testing.TB) *offering {
	o := &offering{ns: labtest.Namespace(t)}
	_, err := o.ns.Run("ip", "link", "add", "near", "index", "1000", "up", "numrxqueues", "1", "numtxqueues", "1",
		"type", "veth", "peer", "far", "numrxqueues", "1", "numtxqueues", "1")
	must(t, err)
	o.old, err = o.open(t, nil)
	must(t, err)
	listener, err := o.old.Reserve(offeredLocal, link.DualStack)
	must(t, err)
	must(t, listener.Steer())
	_, err = o.old.SteerRemote(offeredRemote, 0)
	must(t, err)
	var w takeover.Writer
	o.bequest = o.old.Offer(&w, []link.Listener{listener})
	o.text, o.files = deliver(t, &w)
	t.Cleanup(takeover.NewReader(nil, o.files...).Close)
	if _, fds := o.old.plan.Load().sockets[0].Describe(); fds == nil {
		t.Skip("sockets cannot move before Linux 6.4")
	}
	return o
}

func (o *offering) open(t testing.TB, offer *takeover.Reader) (l *Layer, err error) {
	owner := link.Owner{Log: slog.New(slog.DiscardHandler), Movable: true, Inherit: func(takeover.Door) (*takeover.Reader, error) { return offer, nil }}
	if err = o.ns.Do(func() (err error) { l, err = Open(Config{Interfaces: []string{"near"}}, owner); return err }); err == nil {
		t.Cleanup(l.Close)
	}
	return l, err
}

// inherit reads a recording, up to where the heir would commit.
func (o *offering) inherit(t *testing.T, text []byte) (*Layer, error) {
	files := slices.Clone(o.files)
	for i, fd := range files {
		var err error
		files[i], err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		must(t, err)
	}
	r := takeover.NewReader(text, files...)
	defer r.Close()
	heir, err := o.open(t, r)
	if err != nil {
		return nil, cmp.Or(r.Err(), err)
	}
	if heir.heir.Restore(r); !heir.heir.rebinding { // which would wait for the queue
		heir.heir.Switched(r)
	}
	r.Check(!r.More(), "it goes on")
	return heir, r.Err()
}

func TestTheFirstFormatOfAnOfferIsRead(t *testing.T) {
	t.Parallel()
	o := newOffering(t)
	text, err := os.ReadFile(pinned)
	if err != nil && *pin {
		var w, request takeover.Writer
		w.Append(o.text)
		o.bequest.Save(&w)
		own, _ := o.old.devices[0].program.FDs()
		request.Bool(false)
		request.File(own)
		asked, programs := deliver(t, &request)
		o.bequest.Switch(takeover.NewReader(asked, programs...), &w)
		text, err = w.Text(), os.WriteFile(pinned, w.Text(), 0o644)
	}
	must(t, err)
	heir, err := o.inherit(t, text)
	must(t, err)
	listeners, d := heir.heir.Listeners(), heir.devices[0]
	if len(listeners) != 1 || listeners[0].Local != offeredLocal || heir.remotes.steered[offeredRemote] == nil ||
		d.Index != offeredIndex || len(d.members[0].sockets) != 1 || len(d.earlier.Load().Verdicts) != 8 {
		t.Errorf("the heir has the listeners %v, the remotes %v and the device %+v", listeners, heir.remotes.steered, d)
	}
}

// The input is a patch for the recording, most of which is a list of free frames.
func FuzzOffer(f *testing.F) {
	o := newOffering(f)
	recorded, err := os.ReadFile(pinned)
	must(f, err)
	random := mathrand.New(mathrand.NewPCG(1, 2))
	for range 6 { // each loads a program
		f.Add(int16(random.IntN(2*len(o.text))-len(o.text)), uint8(1), []byte{byte(random.Uint32())})
	}
	f.Fuzz(func(t *testing.T, at int16, cut uint8, patch []byte) {
		from := (int(at)%len(recorded) + len(recorded)) % len(recorded) // a negative one counts from the end
		heir, err := o.inherit(t, slices.Concat(recorded[:from], patch, recorded[min(from+int(cut), len(recorded)):]))
		if err == nil {
			heir.Port(0).Refresh()
			heir.Port(0).Counters()
			heir.Interfaces()
		} else if strings.Contains(err.Error(), "\n") {
			t.Errorf("the error has several lines: %v", err)
		}
	})
}
