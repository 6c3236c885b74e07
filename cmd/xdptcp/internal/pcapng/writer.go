// Package pcapng writes an engine's captured frames for tcpdump and Wireshark.
package pcapng

import (
	"io"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/xdptcp/xdptcp/internal/control"
)

// wholeFrame is libpcap's largest snapshot length.
const wholeFrame = 256 << 10

// Writer writes the capture of one interface.
type Writer struct {
	Written, Missed uint64
	file            *pcapgo.NgWriter
}

// NewWriter writes the file's header. A snapLength of zero means whole frames.
func NewWriter(w io.Writer, iface string, snapLength int) (*Writer, error) {
	if snapLength == 0 || snapLength > wholeFrame {
		snapLength = wholeFrame
	}
	file, err := pcapgo.NewNgWriterInterface(w,
		pcapgo.NgInterface{Name: iface, LinkType: layers.LinkTypeEthernet, SnapLength: uint32(snapLength)},
		pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "xdptcp"}})
	if err != nil {
		return nil, err
	}
	return &Writer{file: file}, file.Flush()
}

// Write writes frames through at once, for a reader on a pipe.
func (w *Writer) Write(frames []control.Frame, missed uint64) error {
	w.Missed += missed
	for _, f := range frames {
		flags := pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}
		if f.Outgoing {
			flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
		}
		info := gopacket.CaptureInfo{Timestamp: time.Unix(0, f.UnixNano), CaptureLength: len(f.Data), Length: f.Length}
		if err := w.file.WritePacketWithOptions(info, f.Data, pcapgo.NgPacketOptions{Flags: &flags}); err != nil {
			return err
		}
		w.Written++
	}
	return w.file.Flush()
}

// Finish records how many frames were missed.
func (w *Writer) Finish() error {
	stats := pcapgo.NgInterfaceStatistics{LastUpdate: time.Now(), PacketsReceived: w.Written + w.Missed, PacketsDropped: w.Missed}
	if err := w.file.WriteInterfaceStats(0, stats); err != nil {
		return err
	}
	return w.file.Flush()
}
