package control

import "time"

// Overview is an engine as a whole. Its JSON form is part of status --json.
type Overview struct {
	Started    time.Time   `json:"started"`
	Problem    string      `json:"problem,omitempty"` // why it is not ready
	Workers    int         `json:"workers"`
	Interfaces []Interface `json:"interfaces"`
	Listeners  []string    `json:"listeners"`

	Connections   int    `json:"connections"`
	Accepted      uint64 `json:"accepted"`
	Dialed        uint64 `json:"dialed"`
	BytesReceived uint64 `json:"frame_bytes_received"`
	BytesSent     uint64 `json:"frame_bytes_sent"`
	Dropped       uint64 `json:"dropped"`
	Retransmits   uint64 `json:"retransmits"`
}

// Interface is one of an engine's interfaces.
type Interface struct {
	Name     string `json:"name"`
	Up       bool   `json:"up"`
	XDPMode  string `json:"xdp_mode"`
	Bypassed bool   `json:"-"`
	ZeroCopy bool   `json:"zero_copy"`
	Queues   int    `json:"queues"`
}

// Overview may fail with [ErrEarlierVersion].
func (c *Client) Overview() (*Overview, error) {
	r, err := c.ask(request{Command: commandOverview})
	if r.refuses(commandOverview) || err == nil && r.Overview == nil {
		return nil, ErrEarlierVersion
	}
	return r.Overview, err
}
