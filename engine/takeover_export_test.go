package engine

import (
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
)

// Door returns where the engine's successor would look.
func (e *Engine) Door() takeover.Door { return e.layer.(link.Movable).Doors()[0] }
