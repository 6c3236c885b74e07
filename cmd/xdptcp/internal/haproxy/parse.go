package haproxy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
)

// directive is a line of the file.
type directive struct {
	line    int
	keyword string // in today's spelling, with its second word if that is part of it
	args    []string
	negated bool     // by "no" or "default"
	unset   []string // variables without a value
}

func (d *directive) arg(i int) string {
	if d == nil || i >= len(d.args) {
		return ""
	}
	return d.args[i]
}

func (d *directive) title() string {
	switch d.keyword {
	case "frontend", "backend", "listen", "server", "server-template", "acl", "use_backend", "use-server", "default_backend":
		return strings.TrimSpace(d.keyword + " " + d.arg(0))
	}
	if d.negated {
		return "no " + d.keyword
	}
	return d.keyword
}

// section is a section with what it inherits.
type section struct {
	header     *directive
	name       string
	directives []*directive // the inherited ones first
	inherited  int
	size       int                   // in words
	latest     map[string]*directive // by keyword
	unsafe     *directive            // a line that is not understood and may turn clients away
	reported   bool                  // it is in the result, or a message says why not

	acls    map[string][]*directive
	servers []*server
	read    bool              // servers is filled in
	pools   map[*server]*pool // for single servers, and at nil for all
}

func (s *section) isFrontend() bool { return s.header.keyword != "backend" }
func (s *section) isBackend() bool  { return s.header.keyword != "frontend" }

// get returns the line that decides a setting, or nil if it is off.
func (s *section) get(keyword string) *directive {
	if d := s.latest[keyword]; d != nil && !d.negated {
		return d
	}
	return nil
}

func (s *section) all(keywords ...string) (list []*directive) {
	for _, d := range s.directives {
		if slices.Contains(keywords, d.keyword) {
			list = append(list, d)
		}
	}
	return list
}

func (s *section) add(d *directive) {
	if s.latest == nil {
		s.latest, s.acls, s.pools = map[string]*directive{}, map[string][]*directive{}, map[*server]*pool{}
	}
	s.directives, s.latest[d.keyword] = append(s.directives, d), d
	s.size += 1 + len(d.args)
	switch d.keyword {
	case "acl":
		s.acls[d.arg(0)] = append(s.acls[d.arg(0)], d)
	case "option tcpka":
		s.latest["option clitcpka"], s.latest["option srvtcpka"] = d, d
	case "enabled":
		delete(s.latest, "disabled")
	}
	if slices.Contains(checkOptions, d.keyword) {
		s.latest[checkOption] = d
	}
}

// parser follows the file's sections, blocks and variables.
type parser struct {
	*importer
	blocks    blocks
	current   *section
	defaults  *section
	named     map[string]*section // defaults
	seen      map[string]bool     // frontends
	variables map[string]*string  // nil for one that was unset
	line      int
}

func (im *importer) parse() error {
	text, err := decode(im.Data)
	if err != nil {
		return im.errorAt(1, err)
	}
	p := parser{importer: im, named: map[string]*section{}, seen: map[string]bool{}, variables: map[string]*string{}}
	for line := range strings.SplitSeq(text, "\n") {
		p.line++
		if err := p.readLine(line); err != nil {
			return im.errorAt(p.line, err)
		}
	}
	if len(p.blocks) > 0 {
		return im.errorAt(p.blocks[len(p.blocks)-1].line, errors.New(".if is not closed: add .endif"))
	}
	return nil
}

// decode undoes what editors do to a file. Other bytes stay, as comments may be in any encoding.
func decode(data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", fmt.Errorf("larger than %d MiB: check that this is the right file", MaxSize>>20)
	}
	text := string(data)
	for mark, order := range map[string]binary.ByteOrder{"\xff\xfe": binary.LittleEndian, "\xfe\xff": binary.BigEndian} {
		if strings.HasPrefix(text, mark) && len(data)%2 == 0 {
			var units []uint16
			for pair := range slices.Chunk(data, 2) {
				units = append(units, order.Uint16(pair))
			}
			text = string(utf16.Decode(units))
		}
	}
	if strings.Contains(text, "\x00") {
		return "", errors.New("it is not text: save the file as UTF-8")
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(text, "\ufeff")), nil
}

func (p *parser) lookup(name string) (string, bool) {
	switch value, changed := p.variables[name]; {
	case name == ".FILE":
		return p.Name, true
	case name == ".LINE":
		return strconv.Itoa(p.line), true
	case name == ".SECTION" && p.current != nil:
		return p.current.name, true
	case value != nil:
		return *value, true
	case changed:
		return "", false
	}
	return p.LookupEnv(name)
}

func (p *parser) readLine(line string) error {
	words, unset, err := split(line, p.lookup)
	if err != nil || len(words) == 0 {
		return err
	}
	if !p.spend(len(words) + len(strings.Join(words, ""))/16) {
		return errors.New("with its variables and defaults the file is too large: split it")
	}
	d := &directive{line: p.line, keyword: words[0], args: words[1:], unset: unset}
	switch {
	case slices.Contains([]string{".if", ".elif", ".else", ".endif"}, d.keyword):
		return p.blocks.follow(d.keyword, d.line, func() (bool, error) { return p.holds(d) })
	case !p.blocks.active():
	case d.keyword == ".alert":
		return fmt.Errorf("the file stops itself with the alert %q: check the environment variables", d.arg(0))
	case d.keyword == ".diag" || d.keyword == ".notice" || d.keyword == ".warning":
		p.note(d, "%s", d.arg(0))
	case slices.Contains(sectionKeywords, d.keyword):
		return p.begin(d)
	case p.current == nil:
		return fmt.Errorf("%.40q is outside any section: check that this is HAProxy's configuration file", d.keyword)
	default:
		p.cutAtEmpty(d)
		p.addDirective(normalize(d))
	}
	return nil
}

// cutAtEmpty ends a line at an empty word, such as an empty variable, as HAProxy does.
func (p *parser) cutAtEmpty(d *directive) {
	i := slices.Index(d.args, "")
	if i < 0 || len(d.unset) > 0 || d.keyword == "http-check" { // a header may be empty
		return
	}
	if strings.Join(d.args[i:], "") != "" {
		p.note(d, "HAProxy ignores what follows an empty word, and so does the result")
	}
	d.args = d.args[:i]
}

func (p *parser) holds(d *directive) (bool, error) {
	holds, assumed, err := evaluate(d.args, p.lookup)
	switch {
	case err != nil:
	case assumed:
		p.note(d, "%t, for HAProxy %d.%d with its usual features", holds, assumedVersion[0], assumedVersion[1])
	default:
		p.note(d, "%t in this environment", holds)
	}
	return holds, err
}

func (p *parser) begin(d *directive) error {
	s := &section{header: d, name: d.arg(0)}
	p.current = s
	switch d.keyword {
	case "global":
		p.current, p.global.header, p.global.name = &p.global, d, d.keyword
	case "resolvers":
		p.resolvers[s.name] = s
	case "defaults":
		if d.arg(0) == "from" && len(d.args) == 2 {
			d.args, s.name = []string{"", "from", d.arg(1)}, ""
		}
		p.defaults = nil
		defer func() { p.defaults, p.named[s.name] = s, s }()
		return p.inherit(s)
	case "frontend", "backend", "listen":
		return p.beginProxy(s)
	default:
		p.note(d, "the section has no effect here")
	}
	return nil
}

func (p *parser) beginProxy(s *section) error {
	d := s.header
	switch {
	case s.name == "":
		return errors.New(d.keyword + " has no name: add one")
	case s.isFrontend() && p.seen[s.name], s.isBackend() && p.backends[s.name] != nil:
		return fmt.Errorf("%s: another section has this name: rename one", d.title())
	}
	if s.isFrontend() {
		p.seen[s.name] = true
	}
	if s.isBackend() {
		p.backends[s.name] = s
	}
	p.sections = append(p.sections, s)
	err := p.inherit(s)
	if len(d.args) > 1 && d.arg(1) != "from" { // until 1.5, the address could follow the name
		p.addDirective(&directive{line: d.line, keyword: "bind", args: d.args[1:], unset: d.unset})
	}
	return err
}

func (p *parser) inherit(s *section) error {
	parent := p.defaults
	if d := s.header; d.arg(1) == "from" {
		if parent = p.named[d.arg(2)]; parent == nil || d.arg(2) == "" {
			return fmt.Errorf("%s: no defaults section above has the name %q: correct the name", d.title(), d.arg(2))
		}
	}
	if parent != nil && p.spend(parent.size) {
		for _, d := range parent.directives {
			s.add(d)
		}
		s.inherited, s.unsafe = len(s.directives), parent.unsafe
	}
	return nil
}

func (p *parser) addDirective(d *directive) {
	s := p.current
	switch s.header.keyword {
	case "global":
		p.setVariables(d)
		p.vet(s, d, globalKeywords)
	case "resolvers":
		p.vet(s, d, resolverKeywords)
	case "defaults", "frontend", "backend", "listen":
		p.vet(s, d, proxyKeywords)
	default:
		// A mistyped header would otherwise hide a whole proxy here.
		if d.keyword == "default_backend" || d.keyword == "use_backend" || strings.HasPrefix(d.keyword, "tcp-request") {
			p.refuse(d, "it does not belong in a %s section: look for a mistyped section header above", s.header.keyword)
		}
		return
	}
	s.add(d)
}

func (p *parser) setVariables(d *directive) {
	switch _, set := p.lookup(d.arg(0)); {
	case d.keyword == "setenv", d.keyword == "presetenv" && !set:
		p.variables[d.arg(0)] = new(d.arg(1))
	case d.keyword == "unsetenv":
		for _, name := range d.args {
			p.variables[name] = nil
		}
	}
}
