package check

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

func readLine(in *bufio.Reader) ([]byte, error) {
	line, err := in.ReadSlice('\n')
	return bytes.TrimRight(line, "\r\n"), incomplete(line, err)
}

func (p *Probe) redis() (string, error) {
	in, k := bufio.NewReader(p.stream), p.Check
	ask := func(want string, words ...string) error {
		command := fmt.Appendf(nil, "*%d\r\n", len(words))
		for _, word := range words {
			command = fmt.Appendf(command, "$%d\r\n%s\r\n", len(word), word)
		}
		if err := p.send(string(command)); err != nil {
			return err
		}
		line, err := readLine(in)
		if err == nil && string(line) != want {
			err = unexpected(line)
		}
		return err
	}
	var err error
	switch {
	case k.User != "":
		err = ask("+OK", "AUTH", k.User, k.Password)
	case k.Password != "":
		err = ask("+OK", "AUTH", k.Password)
	}
	if err != nil {
		return "", err
	}
	return "PONG", ask("+PONG", "PING")
}

func (p *Probe) smtp() (string, error) {
	in := bufio.NewReader(p.stream)
	for _, next := range []string{p.Check.Greeting, "QUIT"} {
		for more := true; more; {
			line, err := readLine(in)
			if err != nil {
				return "", err
			}
			if len(line) < 3 || line[0] != '2' {
				return "", unexpected(line)
			}
			more = len(line) > 3 && line[3] == '-' // RFC 5321 §4.2.1
		}
		if err := p.send(next + "\r\n"); err != nil && next != "QUIT" {
			return "", err
		}
	}
	return "greeted", nil
}

func (p *Probe) postgresql() (string, error) {
	const version3 = "\x00\x03\x00\x00"
	startup := version3 + "user\x00" + p.Check.User + "\x00\x00"
	if err := p.send(string(binary.BigEndian.AppendUint32(nil, uint32(4+len(startup)))) + startup); err != nil {
		return "", err
	}
	head, err := p.read(5)
	if err != nil {
		return "", err
	}
	length := int64(binary.BigEndian.Uint32(head[1:])) - 4
	if head[0] != 'R' && head[0] != 'E' || length < 4 || length > config.MaxReply {
		return "", unexpected(head)
	}
	body, err := p.read(int(length))
	switch {
	case err != nil:
		return "", err
	case head[0] == 'E':
		_, message, _ := strings.Cut("\x00"+string(body), "\x00M")
		message, _, _ = strings.Cut(message, "\x00")
		return "", fmt.Errorf("PostgreSQL says %.120q", message)
	case binary.BigEndian.Uint32(body) != 0:
		return "asks for authentication", nil // a client without a password just closes
	}
	_ = p.send("X\x00\x00\x00\x04") // Terminate; the verdict stands
	return "logged in", nil
}

// The first bytes of MySQL's packets.
const (
	mysqlOK         = 0x00
	mysqlQuit       = "\x01"
	mysqlGreeting   = 0x0a
	mysqlAuthSwitch = 0xfe
	mysqlError      = 0xff
)

// mysql logs in and quits if it has a user, since servers block a host that
// leaves too many handshakes unfinished.
func (p *Probe) mysql() (string, error) {
	packet, sequence, err := p.readMySQL()
	switch {
	case err != nil:
		return "", err
	case packet[0] != mysqlGreeting:
		return "", unexpected(packet)
	case p.Check.User == "":
		return "greeted", nil
	}
	const (
		capabilities = "\x00\x82\x08\x00" // CLIENT_PROTOCOL_41, CLIENT_SECURE_CONNECTION, CLIENT_PLUGIN_AUTH
		maxPacket    = "\x00\x00\x00\x01"
		utf8         = "\x21"
		noPassword   = "\x00"
	)
	answer := capabilities + maxPacket + utf8 + strings.Repeat("\x00", 23) + p.Check.User + "\x00" + noPassword + "mysql_native_password\x00"
	for range 2 {
		if err := p.sendMySQL(sequence+1, answer); err != nil {
			return "", err
		}
		if packet, sequence, err = p.readMySQL(); err != nil {
			return "", err
		}
		if packet[0] != mysqlAuthSwitch {
			break
		}
		answer = "" // no password, for any plugin
	}
	if packet[0] != mysqlOK {
		return "", errors.New("MySQL wants a password: let the check's user in without one")
	}
	_ = p.sendMySQL(0, mysqlQuit) // the verdict stands
	return "logged in", nil
}

func (p *Probe) sendMySQL(sequence byte, packet string) error {
	return p.send(string(binary.LittleEndian.AppendUint32(nil, uint32(sequence)<<24|uint32(len(packet)))) + packet)
}

// readMySQL returns a packet that is neither empty nor an error.
func (p *Probe) readMySQL() (packet []byte, sequence byte, err error) {
	head, err := p.read(4)
	if err != nil {
		return nil, 0, err
	}
	length := binary.LittleEndian.Uint32(head) & (1<<24 - 1)
	if length == 0 || length > config.MaxReply {
		return nil, 0, unexpected(head)
	}
	if packet, err = p.read(int(length)); err == nil && packet[0] == mysqlError {
		err = fmt.Errorf("MySQL says %.120q", packet[min(len(packet), 3):])
	}
	return packet, head[3], err
}
