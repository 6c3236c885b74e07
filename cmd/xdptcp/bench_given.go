package main

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// givenFlags are the flags of a command line, in order. They come from the
// parser, so every spelling of a flag has the same name here.
type givenFlags []givenFlag

type givenFlag struct {
	name, text string
	isSwitch   bool
}

// followed is a flag's value that notes when it is set.
type followed struct {
	pflag.Value
	note func(text string)
}

func (f followed) Set(text string) error {
	f.note(text)
	return f.Value.Set(text)
}

func (g *givenFlags) follow(flags *pflag.FlagSet) {
	flags.VisitAll(func(f *pflag.Flag) {
		f.Value = followed{f.Value, func(text string) { *g = append(*g, givenFlag{f.Name, text, f.NoOptDefVal != ""}) }}
	})
}

// first returns the first of the names that was given, or nothing.
func (g givenFlags) first(names ...string) string {
	for _, f := range g {
		if slices.Contains(names, f.name) {
			return f.name
		}
	}
	return ""
}

func (g givenFlags) has(name string) bool { return g.first(name) != "" }

func (g givenFlags) without(names ...string) givenFlags {
	return slices.DeleteFunc(slices.Clone(g), func(f givenFlag) bool { return slices.Contains(names, f.name) })
}

// withoutDefaults leaves out flags that ask for nothing, which a script may well pass in every mode.
func (g givenFlags) withoutDefaults() givenFlags {
	defaults := []givenFlag{
		{name: "rate", text: "0"}, {name: "path", text: "/"}, {name: "path"}, {name: "host"},
		{name: "direction", text: "receive"}, {name: "http-size", text: "2"},
	}
	return slices.DeleteFunc(slices.Clone(g), func(f givenFlag) bool { return slices.Contains(defaults, f) })
}

// overridden has a note for each flag that a later one of its name replaces.
func (g givenFlags) overridden() (notes []string) {
	for i, f := range g {
		note := fmt.Sprintf("--%s is given more than once, and only the last counts", f.name)
		if g[i+1:].has(f.name) && !slices.Contains(notes, note) && !slices.Contains([]string{"target", "header", "local", "serve-http"}, f.name) {
			notes = append(notes, note)
		}
	}
	return notes
}

const hidden = "REDACTED"

var (
	// secretName errs on the side of hiding, for headers and a query's parameters.
	secretName = regexp.MustCompile(`(?i)auth|cookie|token|key|secret|pass|pwd|session|sid\b|credential|sig|jwt|bearer|[cx]srf|otp|private|hmac|assertion|ticket|access\b|licen[cs]e|^code$`)
	secretText = regexp.MustCompile(`(?i)auth|cookie|token|api.?key|secret|pass|pwd|session|credential|bearer|basic |setuser|eyJ`)
	opaque     = regexp.MustCompile(`[\w+=-]{24}`) // as keys are, under whatever name
	userinfo   = regexp.MustCompile(`^([^/@]*//)?.*@`)
	parameter  = regexp.MustCompile(`([?&;#])([^?&;#=]*)=[^&;#]*`)
)

func looksSecret(name, value string) bool {
	return secretName.MatchString(name) || secretText.MatchString(value) || strings.ContainsAny(opaque.FindString(value), "0123456789")
}

// withoutSecrets returns the flags as words that are fit to be stored.
func (g givenFlags) withoutSecrets() (words []string) {
	for _, f := range g {
		switch text := f.text; {
		case f.isSwitch && text == "true":
			words = append(words, "--"+f.name)
		case f.isSwitch:
			words = append(words, "--"+f.name+"="+text)
		default:
			words = append(words, "--"+f.name, f.withoutSecrets())
		}
	}
	return words
}

func (f givenFlag) withoutSecrets() string {
	switch f.name {
	case "target", "path":
		return urlWithoutSecrets(f.text)
	case "header":
		name, value, _ := strings.Cut(f.text, ":")
		if looksSecret(name, value) {
			return name + ": " + hidden
		}
		return name + ":" + urlWithoutSecrets(value)
	case "body": // nothing tells which parts of it are secret
		return hidden
	case "raw", "reply-until", "reply-prefix":
		raw, _ := parseEscaped(f.text) // the flag has accepted it
		if binary := slices.ContainsFunc(raw, func(b byte) bool { return b > '~' || b < '\t' }); binary || secretText.Match(raw) {
			return hidden
		}
		return parametersWithoutSecrets(f.text)
	}
	return f.text
}

// urlWithoutSecrets works on text that need not be a valid URL.
func urlWithoutSecrets(text string) string {
	if u, err := url.Parse(strings.TrimSpace(text)); err != nil || u.User != nil || u.Opaque != "" {
		text = userinfo.ReplaceAllString(text, "${1}"+hidden+"@")
	}
	return parametersWithoutSecrets(text)
}

func parametersWithoutSecrets(text string) string {
	return parameter.ReplaceAllStringFunc(text, func(pair string) string {
		name, value, _ := strings.Cut(pair, "=")
		if plain, err := url.QueryUnescape(name[1:]); err != nil || looksSecret(plain, value) {
			return name + "=" + hidden
		}
		return pair
	})
}
