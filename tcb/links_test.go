package tcb

import (
	"testing"

	"github.com/xdptcp/xdptcp/seg"
)

func TestConnectionMovesBetweenLinksAndVLANs(t *testing.T) {
	d := newDialogue(t, fixture{})
	d.path.Link, d.path.Tags = 1, [2]seg.Tag{0x8100_0007}
	d.reach(Established).write(1)
	out := d.expect("SEND", "<DATA=1>")
	wantEqual(t, "way out", hop{tags: out.Tags, link: out.Link}, hop{tags: d.path.Tags, link: 1})

	d.path.Link, d.path.Tags = 2, [2]seg.Tag{}
	d.s.RoutesChanged()
	d.write(1)
	out = d.expect("SEND", "<DATA=1>")
	wantEqual(t, "way out after the route has moved", hop{tags: out.Tags, link: out.Link}, hop{link: 2})
}

func TestOutputWaitsForItsOwnLinkOnly(t *testing.T) {
	d := newDialogue(t, fixture{})
	d.path.Link = 1
	d.reach(Established)
	d.s.HoldLinks(1 << 2)
	d.write(1)
	d.expect("another link is full", "<SEQ=1><DATA=1>")
	d.send("<ACK=2>")

	d.s.HoldLinks(1 << 1)
	d.write(1)
	d.silentFor(fixtureRTT, "its link is full")
	d.s.HoldLinks(0)
	d.expect("the link has room", "<SEQ=2><DATA=1>")
}
