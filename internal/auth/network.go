package auth

import (
	"fmt"
	"net/netip"
)

// ParseNetwork reads an IP address or a CIDR range. IPv4 written as IPv6 is taken for IPv4, as clients' addresses are.
func ParseNetwork(text string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(text)
	if address, notAddress := netip.ParseAddr(text); notAddress == nil && address.Zone() == "" {
		network, err = address.Prefix(address.BitLen())
	}
	if err != nil {
		return network, fmt.Errorf("%.64q is not an IP address or a range such as 10.0.0.0/8", text)
	}
	const mappedBits = 96
	if network = network.Masked(); network.Addr().Is4In6() {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mappedBits)
	}
	return network, nil
}
