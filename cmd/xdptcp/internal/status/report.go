// Package status presents a running engine and its proxy: as tables for a
// terminal, as JSON and as a web page.
package status

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/proxy"
)

// Report is a process at one moment. Its JSON form is the output of status --json.
type Report struct {
	Time    time.Time `json:"time"`
	PID     int       `json:"pid,omitempty"`
	Version string    `json:"version,omitempty"`
	Started time.Time `json:"-"` // the engine has it
	Ready   bool      `json:"ready"`
	Problem string    `json:"problem,omitempty"` // why it is not

	Engine *control.Overview `json:"engine,omitempty"`
	Proxy  *proxy.Status     `json:"proxy,omitempty"`
}

// WriteJSON also escapes the characters that JSON allows and a terminal would obey.
func (r *Report) WriteJSON(w io.Writer) error {
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	var safe strings.Builder
	for _, c := range string(text) + "\n" {
		if c == '\n' || unicode.IsGraphic(c) {
			safe.WriteRune(c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	_, err = io.WriteString(w, safe.String())
	return err
}
