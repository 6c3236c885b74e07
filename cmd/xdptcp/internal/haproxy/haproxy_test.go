package haproxy

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/xdptcp/xdptcp/proxy"
)

var (
	testVariables = map[string]string{"HOST": "192.0.2.7", "NETS": "192.0.2.0/24 203.0.113.0/24", "EMPTY": ""}
	testFiles     = map[string]string{
		"/nets":  "# offices\r\n192.0.2.0/25\r\n\r\n  192.0.2.128/25\r\n",
		"/names": "a.example b\nc.example\tb\nlost.example nowhere\n",
	}
)

func source(text string) Source {
	return Source{
		Name: "f", Data: []byte(text),
		LookupEnv: func(name string) (string, bool) { value, set := testVariables[name]; return value, set },
		ReadFile: func(path string) ([]byte, error) {
			if text, found := testFiles[path]; found {
				return []byte(text), nil
			}
			return nil, fs.ErrNotExist
		},
	}
}

// transcript is the messages, then any error, then the TOML.
func transcript(text string) string {
	result, err := Import(source(text))
	var b strings.Builder
	for _, m := range result.Messages {
		fmt.Fprintf(&b, "%s %d: %s\n", map[bool]string{false: "note", true: "refusal"}[m.Refusal], m.Line, m.Text)
	}
	if err != nil {
		fmt.Fprintf(&b, "error %v\n", err)
	}
	return b.String() + result.TOML
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestAFileGivesTheSameResultHoweverItWasSaved(t *testing.T) {
	clean, want := readFile(t, "testdata/shop.cfg"), readFile(t, "testdata/shop.txt")
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + clean)) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	for form, text := range map[string]string{
		"clean": clean, "BOM": "\ufeff" + clean, "CRLF": strings.ReplaceAll(clean, "\n", "\r\n"), "UTF-16": string(wide),
		"no final newline": strings.TrimSpace(clean), "spaces": strings.ReplaceAll(clean, "\t", "  "), "tabs": strings.ReplaceAll(clean, " check", "\t\tcheck"),
		"Latin-1 comments": strings.ReplaceAll(clean, "\n", " # gr\xfc\xdfe, it's\n"),
	} {
		if got := transcript(text); got != want {
			t.Errorf("%s: got\n%s", form, got)
		}
	}
}

func TestWords(t *testing.T) {
	for line, want := range map[string]string{
		"a \t b#c":                        `["a" "b"]`,
		`a\ b\#c \\ \'\" \n\r\t\x41 \d`:   `["a b#c" "\\" "'\"" "\n\r\tA" "\\d"]`,
		`"a 'b' #"'c "$d" \n'e ""`:        `["a 'b' #c \"$d\" \\ne" ""]`,
		`$HOST "$HOST:1" "${HOST}x" "\$"`: `["$HOST" "192.0.2.7:1" "192.0.2.7x" "$"]`,
		`"${NO-a b}" "${EMPTY-a}"`:        `["a b" ""]`,
		`x"${NETS[*]}"y`:                  `["x192.0.2.0/24" "203.0.113.0/24y"]`,
	} {
		if words, unset, err := split(line, source("").LookupEnv); fmt.Sprintf("%q", words) != want || unset != nil || err != nil {
			t.Errorf("%s: got %q, %q, %v, want %s", line, words, unset, err, want)
		}
	}
}

// cases reads testdata/cases.txt. Each case has a title after ==, a file, and after -- the texts
// that the transcript must have, or with ! in front must not. No other refusal is allowed.
func cases(t testing.TB) (all [][3]string) {
	for _, text := range strings.Split(readFile(t, "testdata/cases.txt"), "== ")[1:] {
		title, rest, _ := strings.Cut(text, "\n")
		file, want, _ := strings.Cut(rest, "--\n")
		all = append(all, [3]string{title, file, want})
	}
	return all
}

func TestCases(t *testing.T) {
	for _, c := range cases(t) {
		t.Run(c[0], func(t *testing.T) {
			got, at := transcript(c[1]), 0
			flat := strings.Join(strings.Fields(got), " ")
			for want := range strings.Lines(strings.TrimSpace(c[2])) {
				want, absent := strings.CutPrefix(strings.TrimSpace(want), "! ")
				if i := strings.Index(flat[at:], want); absent && strings.Contains(flat, want) {
					t.Errorf("it has %s", want)
				} else if !absent && i < 0 {
					t.Errorf("it lacks, in this order, %s", want)
				} else if !absent {
					at += i + len(want)
				}
			}
			for _, kind := range []string{"\nrefusal ", "\nerror "} {
				if strings.Count("\n"+got, kind) != strings.Count("\n"+c[2], kind) {
					t.Errorf("the number of lines with %q is wrong", kind[1:])
				}
			}
			if t.Failed() {
				t.Log("\n" + got)
			}
		})
	}
}

func TestWhatHAProxyWouldNotReadIsAnError(t *testing.T) {
	const good = "listen a\nbind :1\nserver s 192.0.2.1:1\n"
	for text, want := range map[string]string{
		good + `description "open`:           `f:4: the quote " is not closed`,
		good + `description \xZ1`:            `f:4: \x needs two`,
		good + `description "${1}"`:          "f:4: $ starts no variable",
		good + ".if 1\n":                     "f:4: .if is not closed",
		good + ".endif":                      "f:4: .endif has no .if",
		good + ".if 0\n.else\n.elif 1":       "f:6: .elif follows .else",
		good + ".if maybe(1)\n.endif":        "f:4: the condition is not understood",
		good + ".alert \"no\\nway\"":         `f:4: the file stops itself with the alert "no\nway"`,
		good + "backend a":                   "f:4: backend a: another section has this name",
		good + "backend b from c":            `f:4: backend b: no defaults section above has the name "c"`,
		"version = 1\n":                      `f:1: "version" is outside any section`,
		"\x7fELF\x00":                        "f:1: it is not text",
		good + "server t 127.0.0.1:1":        "f:1: the result would not load: frontend.a.pool",
		strings.Repeat("#", MaxSize+1):       "f:1: larger than 1 MiB",
		strings.Repeat("x", maxLine+1):       "f:1: the line is longer than 64 KiB",
		strings.Repeat(".if 1\n", 200):       "f:101: blocks are nested more than 100 deep",
		".if " + strings.Repeat("(", 50_000): "f:1: the condition is not understood",
		"global\nsetenv A x\n" + strings.Repeat("setenv A \"$A$A\"\n", 99): "f:18: the line is longer",
	} {
		if result, err := Import(source(text)); err == nil || !strings.HasPrefix(err.Error(), want) || result.TOML != "" {
			t.Errorf("%.60q: got %v, want %s", text, err, want)
		}
	}
}

func numbered(format string, count int) string {
	var b strings.Builder
	for i := range count {
		fmt.Fprintf(&b, format, i+1, i>>8, i&255)
	}
	return b.String()
}

func TestWhatMultipliesIsBounded(t *testing.T) {
	const front = "listen a\nbind :1\nserver s 192.0.2.1:1\n"
	list := "acl big src" + numbered(" 10.%[2]d.%[3]d.1", 3000) + "\n"
	for what, text := range map[string]string{
		"defaults":  "defaults\n" + strings.Repeat("log x\n", 500) + numbered("backend b%[1]d\n", 500),
		"ACLs":      front + list + strings.Repeat("use_backend a if big { dst_port 2 }\n", 5000),
		"listeners": numbered("listen l%[1]d\nbind 10.0.%[2]d.%[3]d:1-65535\n", 5000),
		"accepts":   front + numbered("tcp-request content accept if { dst_port %[1]d } { src ::1 }\ntcp-request content reject if { dst ::1 }\n", 5000),
	} {
		if _, err := importWithin(source(text), 1<<17); err == nil || !strings.Contains(err.Error(), "too large") {
			t.Errorf("%s: got %v", what, err)
		}
	}
	large := numbered("listen l%[1]d\nbind :%[1]d\nserver a 10.1.%[2]d.%[3]d:80 check\nserver b 10.2.%[2]d.%[3]d:80 check\n", 1000)
	if result, err := Import(source(large)); err != nil || strings.Count(result.TOML, "[frontend.") != 1000 {
		t.Errorf("a thousand services: %v", err)
	}
}

func FuzzImport(f *testing.F) {
	f.Add(readFile(f, "testdata/shop.cfg"))
	for _, c := range cases(f) {
		f.Add(c[1])
	}
	f.Fuzz(wantSound)
}

// Random bytes seldom get past the keywords, so this shuffles whole words and lines.
func TestShuffledFilesGiveSoundResults(t *testing.T) {
	all, r := cases(t), rand.New(rand.NewPCG(1, 2))
	pick := func() []string { return strings.Split(all[r.IntN(len(all))][1], "\n") }
	for range 800 {
		lines := pick()
		for range 1 + r.IntN(6) {
			i, other := r.IntN(len(lines)), pick()
			words, foreign := strings.Split(lines[i], " "), strings.Split(other[r.IntN(len(other))], " ")
			switch at := r.IntN(len(words)); r.IntN(4) {
			case 0:
				words = append(words, "\n", strings.Join(foreign, " "))
			case 1:
				words = words[:at]
			case 2:
				words[at] = foreign[r.IntN(len(foreign))]
			case 3:
				words = append(words[:at], foreign[r.IntN(len(foreign)):]...)
			}
			lines[i] = strings.Join(words, " ")
		}
		if wantSound(t, strings.Join(lines, "\n")); t.Failed() {
			t.Fatal(strings.Join(lines, "\n"))
		}
	}
}

func wantSound(t *testing.T, text string) {
	result, err := Import(source(text))
	if err != nil && (!strings.HasPrefix(err.Error(), "f:") || strings.Contains(err.Error(), "\n") || result.TOML != "") {
		t.Errorf("got the error %q and %q", err, result.TOML)
	}
	for _, m := range result.Messages {
		if m.Line < 1 || strings.ContainsAny(m.Text, "\n\r\x1b") {
			t.Errorf("got the message %#v", m)
		}
	}
	if result.TOML == "" {
		return
	}
	if _, err := proxy.Parse("result", []byte(result.TOML)); err != nil {
		t.Errorf("%v:\n%s", err, result.TOML)
	}
	if strings.Contains(result.TOML, "\n# INCOMPLETE.") != (result.Refusals() > 0) {
		t.Errorf("with %d refusals:\n%s", result.Refusals(), result.TOML)
	}
}
