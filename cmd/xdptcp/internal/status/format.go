package status

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// Printable escapes what is not plain text, such as a terminal's control
// sequences, marks that reverse the writing direction, and invalid UTF-8.
func Printable(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		c, size := utf8.DecodeRuneInString(text)
		if unicode.IsGraphic(c) && (c != utf8.RuneError || size > 1) {
			out.WriteRune(c)
		} else {
			quoted := strconv.QuoteToASCII(text[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[size:]
	}
	return out.String()
}

// longestText is in characters, and has room for any host name.
const longestText = 260

// plain is text from a file or a backend, made printable and short.
func plain(text string) string {
	if text = Printable(text); utf8.RuneCountInString(text) > longestText {
		return string([]rune(text)[:longestText-1]) + "…"
	}
	return text
}

// few joins the start of a list that may have thousands.
func few(items []string) string {
	const shown = 4
	if len(items) > shown+1 {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:shown], ", "), len(items)-shown)
	}
	return strings.Join(items, ", ")
}

func plural(n int, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return fmt.Sprint(count(uint64(n)), " ", thing)
}

func count(n uint64) string {
	digits := strconv.FormatUint(n, 10)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

// total keeps a counter that only grows within its column.
func total(n uint64) string {
	if n < 1e6 {
		return count(n)
	}
	return scaled(n)
}

func size(bytes uint64) string { return scaled(bytes) + "B" }

// scaled has three digits, a space and an SI prefix.
func scaled(whole uint64) string {
	if whole < 1000 {
		return fmt.Sprint(whole, " ")
	}
	n, prefixes := float64(whole)/1000, "kMGTPE"
	for ; n >= 999.5; n /= 1000 {
		prefixes = prefixes[1:]
	}
	return fmt.Sprintf("%.3g %c", n, prefixes[0])
}

// age has the two largest units.
func age(d time.Duration) string {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	switch s := int(max(d, 0).Seconds()); {
	case s < minute:
		return fmt.Sprintf("%ds", s)
	case s < hour:
		return fmt.Sprintf("%dm%02ds", s/minute, s%minute)
	case s < day:
		return fmt.Sprintf("%dh%02dm", s/hour, s%hour/minute)
	default:
		return fmt.Sprintf("%dd%02dh", s/day, s%day/hour)
	}
}

func latency(seconds float64) string {
	if seconds >= 0.9995 {
		return fmt.Sprintf("%.1f s", seconds)
	}
	if seconds >= 0.00995 {
		return fmt.Sprintf("%.0f ms", seconds*1000)
	}
	return fmt.Sprintf("%.1f ms", seconds*1000)
}

// errorsOf returns the total, and the causes with the most frequent first.
func errorsOf(byCause map[string]uint64) (all, causes string) {
	var sum uint64
	names := slices.SortedFunc(maps.Keys(byCause), func(a, b string) int {
		return cmp.Or(cmp.Compare(byCause[b], byCause[a]), cmp.Compare(a, b))
	})
	for i, name := range names {
		sum += byCause[name]
		names[i] = total(byCause[name]) + " " + name
	}
	return total(sum), plain(strings.Join(names, ", "))
}
