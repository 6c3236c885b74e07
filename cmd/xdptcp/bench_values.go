package main

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/xdptcp/xdptcp/bench"
)

func parseText(text string) (string, error) {
	if text == "" {
		return "", errors.New("give a value that is not empty")
	}
	return text, nil
}

// parseScaled reads a number such as 500, 2.5k or 1M, and returns NaN for anything else.
func parseScaled(text string) float64 {
	for suffix, exponent := range map[string]string{"k": "e3", "K": "e3", "M": "e6", "G": "e9"} {
		if digits, ok := strings.CutSuffix(text, suffix); ok {
			text = digits + exponent
			break
		}
	}
	n, err := strconv.ParseFloat(text, 64)
	if err != nil || n < 0 || math.IsInf(n, 0) {
		return math.NaN()
	}
	return n
}

func parseScaledCount(text string) (int, error) {
	n := parseScaled(text)
	if !(n >= 1 && n <= math.MaxInt32) || n != math.Trunc(n) {
		return 0, errors.New("give a whole number above zero, such as 128, 10k or 1.5M")
	}
	return int(n), nil
}

func parseRate(text string) (float64, error) {
	rate := parseScaled(text)
	if math.IsNaN(rate) {
		return 0, errors.New("give requests a second, such as 500, 10k or 1.5M")
	}
	return rate, nil
}

// parsePeriod takes a bare number as seconds, as wrk does.
func parsePeriod(text string) (time.Duration, error) {
	if strings.Trim(text, "0123456789.") == "" {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 || d > 10*365*24*time.Hour {
		return 0, errors.New("give a duration such as 500ms, 30s or 5m")
	}
	return d, nil
}

// parseLatency wants the unit, as a bare number may well mean milliseconds.
func parseLatency(text string) (time.Duration, error) {
	if _, err := time.ParseDuration(text); err != nil {
		return 0, errors.New("give a duration with its unit, such as 500us, 20ms or 1s")
	}
	return parsePeriod(text)
}

func parseWait(text string) (time.Duration, error) {
	if d, err := time.ParseDuration(text); err == nil && d == 0 {
		return 0, nil
	}
	return parsePeriod(text)
}

// parseShare wants the percent sign, as 0.1 could mean either.
func parseShare(text string) (float64, error) {
	digits, marked := strings.CutSuffix(text, "%")
	percent, err := strconv.ParseFloat(digits, 64)
	if err != nil || !(percent >= 0 && percent < 100) || !marked && percent != 0 {
		return 0, errors.New("give a percentage below 100, such as 0.1%")
	}
	return percent / 100, nil
}

// parseSteps reads a list of RATE or FROM..TO+BY, each with an optional :DURATION.
func parseSteps(text string) (steps []bench.Step, _ error) {
	const mostSteps = 256
	wrong := fmt.Errorf("give up to %d rates above zero, such as 1k,2k,5k:30s or 10k..50k+10k", mostSteps)
	for item := range strings.SplitSeq(text, ",") {
		rates, period, timed := strings.Cut(strings.TrimSpace(item), ":")
		d, err := parsePeriod(period)
		first, rest, ranged := strings.Cut(rates, "..")
		from, to, by := parseScaled(first), parseScaled(first), 1.0
		if last, increment, _ := strings.Cut(rest, "+"); ranged {
			to, by = parseScaled(last), parseScaled(increment)
		}
		more := math.Floor((to-from)/by + 1e-9)
		if timed && err != nil || !(from > 0 && by > 0 && more >= 0 && more < float64(mostSteps-len(steps))) {
			return nil, wrong
		}
		for i := 0.0; i <= more; i++ {
			steps = append(steps, bench.Step{Rate: from + i*by, Duration: d})
		}
	}
	return steps, nil
}

// parseStart reads RFC 3339, a time of today, or seconds since 1970.
func parseStart(text string) (time.Time, error) {
	now := time.Now()
	at, err := time.Parse(time.RFC3339, text)
	for _, layout := range []string{time.DateTime, "2006-01-02T15:04:05", "2006-01-02 15:04"} {
		for _, date := range []string{"", now.Format(time.DateOnly) + " "} {
			if err != nil {
				at, err = time.ParseInLocation(layout, date+text, time.Local)
			}
		}
	}
	if seconds, wrong := strconv.ParseFloat(strings.TrimPrefix(text, "@"), 64); wrong == nil && seconds > 1e9 && seconds < 1e10 {
		at, err = time.UnixMicro(int64(seconds*1e6)), nil
	}
	switch {
	case err != nil:
		return at, errors.New("give a time such as 14:30:00, 2030-01-02T14:30:00Z or the seconds of date +%s")
	case at.Before(now):
		return at, fmt.Errorf("that has passed, as it is %s here: give a later time", now.Format(time.RFC3339))
	}
	return at, nil
}

// parseLocal returns a single address as a prefix of full length.
func parseLocal(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(ip.Unmap(), ip.Unmap().BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, errors.New("give an address such as 192.0.2.7, or a prefix such as 192.0.2.0/24")
	}
	return prefix.Masked(), nil
}

// parseEscaped reads text with \r, \n, \t, \0, \\ and \xHH.
func parseEscaped(text string) (out []byte, _ error) {
	if _, err := parseText(text); err != nil {
		return nil, err
	}
	for {
		plain, rest, escaped := strings.Cut(text, `\`)
		if out = append(out, plain...); !escaped {
			return out, nil
		}
		if i := strings.Index(`rnt0\`, rest[:min(len(rest), 1)]); rest != "" && i >= 0 {
			out, text = append(out, "\r\n\t\x00\\"[i]), rest[1:]
			continue
		}
		if len(rest) >= 3 && rest[0] == 'x' {
			if b, err := strconv.ParseUint(rest[1:3], 16, 8); err == nil {
				out, text = append(out, byte(b)), rest[3:]
				continue
			}
		}
		return nil, errors.New(`a backslash begins no escape: use \r, \n, \t, \0, \xHH, or \\ for itself`)
	}
}
