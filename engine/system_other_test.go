//go:build !linux || xdptcp_portable

package engine_test

import (
	"errors"
	"testing"

	"github.com/xdptcp/xdptcp/engine"
)

func TestOpenIsUnsupported(t *testing.T) {
	for _, name := range []string{"", "absent0"} {
		if _, err := engine.Open(engine.Config{Interface: name}); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("on %q: %v", name, err)
		}
	}
}
