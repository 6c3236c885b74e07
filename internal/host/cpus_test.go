package host

import (
	"slices"
	"strings"
	"testing"
)

func TestParseCPUs(t *testing.T) {
	for list, want := range map[string][]int{"0,2-3": {0, 2, 3}, "7": {7}, "3, 1-3": {1, 2, 3}, "1023": {1023}} {
		if got, err := ParseCPUs(list); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: %v, %v", list, got, err)
		}
	}
	for _, list := range []string{"", ",", "1,", "-1", "1-", "3-2", "1-2-3", "+1", "a\nb", "1024", "0-99999999999"} {
		if _, err := ParseCPUs(list); err == nil || !strings.Contains(err.Error(), "0,2-3") || strings.Contains(err.Error(), "\n") {
			t.Errorf("%q: got %v, want one line with an example", list, err)
		}
	}
}
