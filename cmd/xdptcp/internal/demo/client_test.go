package demo

import (
	"strings"
	"testing"
)

func TestVerificationNoticesEveryDifference(t *testing.T) {
	want := strings.Repeat("x", 100_000)
	for name, got := range map[string]string{
		"right": want, "short": want[1:], "long": want + "x", "wrong at the end": want[1:] + "y", "empty": "",
	} {
		if err := expectLast(strings.NewReader(got), []byte(want)); (err == nil) != (name == "right") {
			t.Errorf("%s: %v", name, err)
		}
	}
}
