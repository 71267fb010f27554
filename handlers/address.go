package handlers

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// clientAddress is the nearest hop that is not a trusted proxy: whatever X-Forwarded-For says
// before that, the client may have written itself. It is not valid if that hop is malformed.
func clientAddress(r *http.Request, trusted []netip.Prefix) netip.Addr {
	address := parseHop(r.RemoteAddr)
	for _, line := range slices.Backward(r.Header["X-Forwarded-For"]) {
		for _, hop := range slices.Backward(strings.Split(line, ",")) {
			if !slices.ContainsFunc(trusted, func(n netip.Prefix) bool { return n.Contains(address) }) {
				return address
			}
			address = parseHop(strings.TrimSpace(hop))
		}
	}
	return address
}

// parseHop takes an address with or without a port, as proxies differ in that.
func parseHop(text string) netip.Addr {
	address, err := netip.ParseAddr(text)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text)
		address = withPort.Addr()
	}
	return address.Unmap().WithZone("")
}
