package service

import (
	"errors"
	"math"
	"slices"

	"github.com/xdptcp/xdptcp/engine"
)

// What is saved only grows at its end, and the numbers of replies, phases and traits stay.

var errState = errors.New("the state of a connection is damaged")

func (s *httpServer) onSave(c engine.Conn, state *engine.StateWriter) {
	if s.parked == 0 {
		return
	}
	x := s.store.Of(c)
	if !x.parked {
		return
	}
	for _, n := range [...]uint64{
		1, uint64(s.siteOf(x).bodySize), uint64(x.sent), uint64(x.reply), oneIf(x.last),
		x.bodyLeft, uint64(x.headSize), uint64(x.phase), uint64(x.traits), oneIf(x.abridged),
	} {
		state.Uint(n)
	}
	state.Bytes(x.unfinished[:x.kept])
}

func oneIf(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

func (s *httpServer) onRestore(c engine.Conn, state *engine.StateReader) error {
	if state.Uint() == 0 {
		return nil
	}
	ok := true
	upTo := func(most uint64) uint64 {
		n := state.Uint()
		ok = ok && n <= most
		return n
	}
	bodySize := int64(upTo(math.MaxInt64))
	x := exchange{sent: int64(upTo(math.MaxInt64)), reply: replyKind(upTo(uint64(numReplies - 1))), last: upTo(1) == 1}
	x.bodyLeft, x.headSize, x.phase = state.Uint(), uint16(upTo(maxHead)), phase(upTo(uint64(inTrailers)))
	x.traits, x.abridged = traits(upTo(math.MaxUint8)), upTo(1) == 1
	line := state.Bytes()
	if x.kept = uint8(copy(x.unfinished[:], line)); !ok || len(line) > lineKept {
		return errState
	}
	if x.reply != noReply && bodySize != s.bodySize { // the reply must end as it began
		i := slices.IndexFunc(s.formerSites, func(former *site) bool { return former.bodySize == bodySize })
		if i < 0 {
			i, s.formerSites = len(s.formerSites), append(s.formerSites, newSite(bodySize))
		}
		x.former = uint32(i + 1)
	}
	s.park(c, &x)
	return nil
}

func (s *httpServer) siteOf(x *exchange) *site {
	if x.former != 0 {
		return s.formerSites[x.former-1]
	}
	return s.site
}
