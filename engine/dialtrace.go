package engine

import (
	"context"
	"net"
	"net/http/httptrace"
	"net/netip"
)

// dialTraced is dialAddr with the connect events of package httptrace.
func (e *Engine) dialTraced(ctx context.Context, network string, remote netip.AddrPort, cfg *DialConfig) (net.Conn, error) {
	trace := httptrace.ContextClientTrace(ctx)
	if trace != nil && trace.ConnectStart != nil {
		trace.ConnectStart(network, remote.String())
	}
	c, err := e.dialAddr(ctx, network, remote, cfg)
	if trace != nil && trace.ConnectDone != nil {
		trace.ConnectDone(network, remote.String(), err)
	}
	return c, err
}

// lookupContext has a resolver fire the DNS events, and no connect events for its
// own dials to name servers.
func lookupContext(ctx context.Context) context.Context {
	trace := httptrace.ContextClientTrace(ctx)
	if trace == nil {
		return ctx
	}
	dns := &httptrace.ClientTrace{DNSStart: trace.DNSStart, DNSDone: trace.DNSDone}
	if dns.DNSStart == nil { // a trace with no hooks for package net would hide none
		dns.DNSStart = func(httptrace.DNSStartInfo) {}
	}
	return overlay{ctx, httptrace.WithClientTrace(context.Background(), dns)}
}

// overlay hides a context's values behind those of another. WithClientTrace alone
// would only add hooks.
type overlay struct {
	context.Context
	values context.Context
}

func (o overlay) Value(key any) any {
	if v := o.values.Value(key); v != nil {
		return v
	}
	return o.Context.Value(key)
}
