package tcb

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// arrival is a kind of segment and what RFC 9293 §3.10.7 has each state do with
// it. In the segment, U is SND.UNA, N is SND.NXT and R is RCV.NXT. An outcome is
// the answer, then ">" and the new state if that changes:
//
//	ack    <SEQ=SND.NXT><ACK=RCV.NXT><CTL=ACK>; ack+n if RCV.NXT moved by n
//	syn    <SEQ=ISS><ACK=SEG.SEQ+1><CTL=SYN,ACK>
//	rst    <SEQ=SEG.ACK><CTL=RST>
//	rst0   <SEQ=0><ACK=SEG.SEQ+SEG.LEN><CTL=RST,ACK>
//	-      none
type arrival struct {
	name, segment string
	// CLOSED, LISTEN, SYN-SENT, SYN-RECEIVED after a passive and after an active OPEN.
	unsynchronized string
	// ESTABLISHED, FIN-WAIT-1, FIN-WAIT-2, CLOSE-WAIT, CLOSING, LAST-ACK, TIME-WAIT.
	synchronized string
}

const (
	allAck    = "ack ack ack ack ack ack ack"
	allSilent = "- - - - - - -"
	allReset  = "->CLOSED ->CLOSED ->CLOSED ->CLOSED ->CLOSED ->CLOSED ->CLOSED"
)

var arrivals = []arrival{
	{"new SYN", "<SEQ=R+10><CTL=SYN>",
		"rst0 syn>SYN-RECEIVED syn>SYN-RECEIVED ->CLOSED ack", "ack ack ack ack ack ack syn>SYN-RECEIVED"},
	{"new SYN with FIN", "<SEQ=R+10><CTL=SYN,FIN>",
		"rst0 - syn>SYN-RECEIVED ->CLOSED ack", "ack ack ack ack ack ack -"},
	{"first SYN", "<SEQ=0><CTL=SYN>",
		"rst0 syn>SYN-RECEIVED syn>SYN-RECEIVED syn syn", allAck},
	{"SYN-ACK", "<SEQ=0><ACK=N><CTL=SYN,ACK>",
		"rst rst ack>ESTABLISHED ack ack>ESTABLISHED", allAck},
	{"ACK of nothing new", "<SEQ=R><ACK=U>",
		"rst rst rst rst rst", allSilent},
	{"ACK of all", "<SEQ=R><ACK=N>",
		"rst rst - ->ESTABLISHED ->ESTABLISHED", "- ->FIN-WAIT-2 - - ->TIME-WAIT ->CLOSED -"},
	{"ACK of the unsent", "<SEQ=R><ACK=N+1>",
		"rst rst rst rst rst", allAck},
	{"ancient ACK", "<SEQ=R><ACK=U-2000000000>",
		"rst rst rst rst rst", allAck},
	{"ACK beyond the window", "<SEQ=R+100000><ACK=N>",
		"rst rst - ack ack", allAck},
	{"keep-alive", "<SEQ=R-1><ACK=U>",
		"rst rst rst ack ack", allAck},
	{"data", "<SEQ=R><ACK=N><DATA=10>",
		"rst rst - ack+10>ESTABLISHED ack+10>ESTABLISHED", "ack+10 ack+10>FIN-WAIT-2 ack+10 - ->TIME-WAIT ->CLOSED ack"},
	{"urgent data", "<SEQ=R><ACK=U><CTL=URG,ACK><UP=5><DATA=10>",
		"rst rst rst rst rst", "ack+10 ack+10 ack+10 - - - ack"},
	{"partly old data", "<SEQ=R-1><ACK=U><DATA=10>",
		"rst rst rst rst rst", "ack+9 ack+9 ack+9 - - - ack"},
	{"data beyond a hole", "<SEQ=R+10><ACK=N><DATA=10>",
		"rst rst - ack>ESTABLISHED ack>ESTABLISHED", "ack ack>FIN-WAIT-2 ack - ->TIME-WAIT ->CLOSED ack"},
	{"old data", "<SEQ=R-20><ACK=N><DATA=10>",
		"rst rst - ack ack", allAck},
	{"data beyond the window", "<SEQ=R+100000><ACK=N><DATA=10>",
		"rst rst - ack ack", allAck},
	{"data without ACK", "<SEQ=R><CTL=PSH><DATA=10>",
		"rst0 - - - -", allSilent},
	{"no control bit", "<SEQ=R><CTL=>",
		"rst0 - - - -", allSilent},
	{"FIN", "<SEQ=R><ACK=U><CTL=FIN,ACK>",
		"rst rst rst rst rst", "ack+1>CLOSE-WAIT ack+1>CLOSING ack+1>TIME-WAIT - - - ack"},
	{"FIN that acknowledges all", "<SEQ=R><ACK=N><CTL=FIN,ACK>",
		"rst rst - ack+1>CLOSE-WAIT ack+1>CLOSE-WAIT", "ack+1>CLOSE-WAIT ack+1>TIME-WAIT ack+1>TIME-WAIT - ->TIME-WAIT ->CLOSED ack"},
	{"FIN beyond a hole", "<SEQ=R+10><ACK=U><CTL=FIN,ACK>",
		"rst rst rst rst rst", "ack ack ack - - - ack"},
	{"old FIN", "<SEQ=R-1><ACK=U><CTL=FIN,ACK>",
		"rst rst rst ack ack", allAck},
	{"old FIN that acknowledges all", "<SEQ=R-1><ACK=N><CTL=FIN,ACK>", // Appendix A.2
		"rst rst - ack ack", "ack ack>FIN-WAIT-2 ack ack ack>TIME-WAIT ->CLOSED ack"},
	{"FIN without ACK", "<SEQ=R><CTL=FIN>",
		"rst0 - - - -", allSilent},
	{"RST", "<SEQ=R><CTL=RST>",
		"- - - ->CLOSED ->CLOSED", allReset},
	{"RST that acknowledges all", "<SEQ=R><ACK=N><CTL=RST,ACK>",
		"- - ->CLOSED ->CLOSED ->CLOSED", allReset},
	{"RST that acknowledges the unsent", "<SEQ=R><ACK=N+1><CTL=RST,ACK>",
		"- - - ->CLOSED ->CLOSED", allReset},
	{"RST with SYN", "<SEQ=R><CTL=SYN,RST>",
		"- - - ->CLOSED ->CLOSED", allReset},
	{"RST inside the window", "<SEQ=R+10><CTL=RST>",
		"- - - ack ack", allAck},
	{"RST beyond the window", "<SEQ=R+100000><CTL=RST>",
		"- - - - -", allSilent},
}

// stateColumn is a state as the fixtures leave it.
type stateColumn struct {
	state   State
	active  bool
	u, n, r int
}

var stateColumns = []stateColumn{
	{Closed, false, 0, 1, 1}, {Listen, false, 0, 1, 1}, {SynSent, true, 0, 1, 1},
	{SynReceived, false, 0, 1, 1}, {SynReceived, true, 0, 1, 1},
	{Established, false, 1, 1, 1}, {FinWait1, false, 1, 2, 1}, {FinWait2, false, 2, 2, 1},
	{CloseWait, false, 1, 1, 2}, {Closing, false, 1, 2, 2}, {LastAck, false, 1, 2, 2}, {TimeWait, false, 2, 2, 2},
}

var stateVariable = regexp.MustCompile(`=[UNR]([+-]\d+)?>`)

func (c stateColumn) fillIn(segment string) string {
	return stateVariable.ReplaceAllStringFunc(segment, func(m string) string {
		base := map[byte]int{'U': c.u, 'N': c.n, 'R': c.r}[m[1]]
		return fmt.Sprintf("=%d>", uint32(base)+notationNumber(cmp.Or(m[2:len(m)-1], "0")))
	})
}

// outcome sends a segment and describes what follows.
func (c stateColumn) outcome(d *dialogue, segment string) string {
	var in seg.Segment
	parseNotation(segment).apply(&in)
	d.send("%s", segment)
	d.pass(10 * time.Millisecond) // for a delayed ACK
	var answers []string
	for i, out := range d.drain() {
		if i > 0 && out.Flags&(seg.SYN|seg.ACK) == seg.SYN {
			continue // TestSYNThatMeetsAnOldConnectionIsRepeatedAtOnce
		}
		answers = append(answers, c.describe(&in, &out.Segment))
	}
	text, state := cmp.Or(strings.Join(answers, ","), "-"), d.s.stateOf(&d.flow)
	if state == c.state {
		return text
	}
	if state == Listen { // the listener outlives its connections
		state = Closed
	}
	return text + ">" + state.String()
}

func (c stateColumn) describe(in, out *seg.Segment) string {
	switch flags, moved := out.Flags&^seg.ECE, out.Ack.Sub(seg.Seq(c.r)); {
	case len(out.Payload) > 0:
	case flags == seg.RST && out.Seq == in.Ack:
		return "rst"
	case flags == seg.RST|seg.ACK && out.Seq == 0 && out.Ack == in.Seq.Add(in.Len()):
		return "rst0"
	case flags == seg.SYN|seg.ACK && out.Ack == in.Seq+1:
		return "syn"
	case flags == seg.ACK && out.Seq == seg.Seq(c.n):
		return strings.TrimSuffix(fmt.Sprintf("ack+%d", moved), "+0")
	}
	return out.String()
}

func TestEveryStateAgainstEverySegment(t *testing.T) {
	for _, a := range arrivals {
		t.Run(a.name, func(t *testing.T) {
			outcomes := strings.Fields(a.unsynchronized + " " + a.synchronized)
			wantEqual(t, "columns", len(outcomes), len(stateColumns))
			for i, c := range stateColumns {
				for _, f := range []fixture{{active: c.active}, {active: c.active, ipv6: true, with: agreed}} {
					if got := c.outcome(startIn(t, c.state, f), c.fillIn(a.segment)); got != outcomes[i] {
						t.Errorf("%v (active %t, extensions %b): got %s, want %s", c.state, c.active, f.with, got, outcomes[i])
					}
				}
			}
		})
	}
}
