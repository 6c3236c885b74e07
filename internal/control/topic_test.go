package control

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestProgramAnswersItsTopics(t *testing.T) {
	const halve Topic[int, int] = "halve"
	ns := labtest.Namespace(t)
	listen(t, ns, &table{size: 1})
	ask := func(n int) (int, error) {
		c, err := dial(t, ns)
		must(t, err)
		return halve.Ask(c, n)
	}
	stop := halve.Handle(func(from Caller, n int) (int, error) {
		if from != (Caller{PID: os.Getpid()}) || n%2 != 0 {
			return 0, fmt.Errorf("%d is odd", n)
		}
		return n / 2, nil
	})
	if half, err := ask(8); half != 4 || err != nil {
		t.Errorf("got %d, %v", half, err)
	}
	if _, err := ask(7); err == nil || err.Error() != "7 is odd" {
		t.Errorf("the handler's error came as %v", err)
	}
	stop()
	if _, err := ask(8); !errors.Is(err, ErrNotAnswered) {
		t.Errorf("without a handler: %v", err)
	}
}
