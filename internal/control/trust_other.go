//go:build !linux

package control

import (
	"errors"
	"net"
)

type credentials struct {
	Pid int32
	Uid uint32
}

func peerOf(*net.UnixConn) (*credentials, error) { return nil, errors.ErrUnsupported }
