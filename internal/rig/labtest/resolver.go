package labtest

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"

	"golang.org/x/net/dns/dnsmessage"
)

// Resolver gives every name the addresses that answer returns, without using a
// network. If answer reports false, the name server fails.
func Resolver(answer func() (ips []netip.Addr, ok bool)) *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		ours, theirs := net.Pipe()
		ips, ok := answer()
		go answerQuery(theirs, ips, ok)
		return ours, nil
	}}
}

func answerQuery(c net.Conn, ips []netip.Addr, ok bool) {
	defer c.Close()
	var length uint16
	if binary.Read(c, binary.BigEndian, &length) != nil {
		return
	}
	var m dnsmessage.Message
	query := make([]byte, length)
	if _, err := io.ReadFull(c, query); err != nil || m.Unpack(query) != nil {
		return
	}
	if m.Response, m.RecursionAvailable = true, true; !ok {
		m.RCode = dnsmessage.RCodeServerFailure
	}
	question := m.Questions[0]
	header := dnsmessage.ResourceHeader{Name: question.Name, Class: question.Class}
	for _, ip := range ips {
		if question.Type == dnsmessage.TypeA && ip.Is4() {
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: ip.As4()}})
		} else if question.Type == dnsmessage.TypeAAAA && ip.Is6() {
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AAAAResource{AAAA: ip.As16()}})
		}
	}
	reply, _ := m.Pack()
	_, _ = c.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
}
