// Package haproxy converts HAProxy's configuration into the load balancer's.
package haproxy

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/xdptcp/xdptcp/proxy"
)

// MaxSize is the size of the largest file, and of the largest list that it may name.
const MaxSize = 1 << 20

// maxWork bounds what inheritance and the reuse of ACLs multiply, counted in words.
const maxWork = 1 << 21

// Source is a configuration file and what it may refer to.
type Source struct {
	Name      string
	Data      []byte
	LookupEnv func(name string) (value string, set bool)
	ReadFile  func(path string) ([]byte, error) // for lists and maps
}

// Message is a remark on a line of the file.
type Message struct {
	Line    int
	Refusal bool // the result would behave differently
	Text    string
}

// Result is a converted file.
type Result struct {
	// TOML loads. With refusals it lacks what they name, and admits no client that an
	// access rule may have turned away. It is empty if no frontend is left.
	TOML     string
	Messages []Message // by line
}

// Refusals counts the messages that are refusals.
func (r Result) Refusals() (n int) {
	for _, m := range r.Messages {
		if m.Refusal {
			n++
		}
	}
	return n
}

// importer holds a conversion in progress.
type importer struct {
	Source
	global    section
	sections  []*section // frontends, backends and listens
	backends  map[string]*section
	resolvers map[string]*section

	frontends     []*frontend
	pools         []*pool
	frontendNames names
	poolNames     names
	listeners     map[listener]*section

	messages map[Message]int // and the order in which they came
	workLeft int
}

// Import converts a file. An error, which names the file and line, means that not even
// a part of it can be converted. The messages are valid either way.
func Import(src Source) (Result, error) { return importWithin(src, maxWork) }

func importWithin(src Source, work int) (result Result, err error) {
	im := &importer{
		Source: src, backends: map[string]*section{}, resolvers: map[string]*section{}, frontendNames: names{}, poolNames: names{},
		listeners: map[listener]*section{}, messages: map[Message]int{}, workLeft: work,
	}
	if err = im.parse(); err == nil {
		result.TOML, err = im.convert()
	}
	result.Messages = im.sortedMessages()
	return result, err
}

func (im *importer) convert() (string, error) {
	top := im.process()
	for _, s := range im.sections {
		if s.isFrontend() && im.spend(s.size) {
			im.convertFrontend(s)
		}
	}
	im.settleTimeouts()
	for _, s := range im.sections {
		if !s.reported {
			im.note(s.header, "no frontend that was imported uses it, so it is left out")
		}
	}
	doc := im.document(top)
	switch {
	case !im.spend(0) || doc.Len() > MaxSize:
		return "", im.errorAt(1, errors.New("the result would be too large to load: split the file, or shorten its lists"))
	case len(im.frontends) == 0:
		return "", nil
	}
	if _, err := proxy.Parse("", []byte(doc.String())); err != nil {
		m := loadError.FindStringSubmatch(err.Error())
		line, _ := strconv.Atoi(m[1])
		return "", im.errorAt(doc.origin(line), fmt.Errorf("the result would not load: %s", m[2]))
	}
	return doc.String(), nil
}

var loadError = regexp.MustCompile(`(?s)^:?(\d*):? ?(.*)`)

func (im *importer) errorAt(line int, err error) error {
	return fmt.Errorf("%s:%d: %s", im.Name, line, printable(err.Error()))
}

// spend reports whether the conversion may go on after that much more work.
func (im *importer) spend(work int) bool {
	im.workLeft -= work
	return im.workLeft >= 0
}

func (im *importer) note(d *directive, format string, args ...any) {
	im.remark(d, false, fmt.Sprintf(format, args...))
}

func (im *importer) refuse(d *directive, format string, args ...any) {
	im.remark(d, true, fmt.Sprintf(format, args...))
}

// remark names the directive but not its arguments, which may be passwords.
func (im *importer) remark(d *directive, refusal bool, text string) {
	m := Message{d.line, refusal, printable(fmt.Sprintf("%.80s: %.500s", d.title(), text))}
	if _, said := im.messages[m]; !said {
		im.messages[m] = len(im.messages)
	}
}

func (im *importer) sortedMessages() (list []Message) {
	for m := range im.messages {
		list = append(list, m)
	}
	slices.SortFunc(list, func(a, b Message) int { return cmp.Or(a.Line-b.Line, im.messages[a]-im.messages[b]) })
	return list
}

// printable escapes what would end a line or steer a terminal.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
