package channel

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/mdlayher/vsock"
)

// Path is the route of a server's HTTP port that takes channels, as WebSockets.
const Path = "/v1/channel"

// split returns the addresses of a list.
func split(list string) []string {
	addresses := strings.Split(list, ",")
	for i, address := range addresses {
		addresses[i] = strings.TrimSpace(address)
	}
	return addresses
}

// parseVsock reads vsock:CID:PORT.
func parseVsock(address string) (cid, port uint32, ok bool) {
	parts := strings.Split(address, ":")
	if len(parts) != 3 || parts[0] != "vsock" {
		return 0, 0, false
	}
	c, err1 := strconv.ParseUint(parts[1], 10, 32)
	p, err2 := strconv.ParseUint(parts[2], 10, 32)
	return uint32(c), uint32(p), err1 == nil && err2 == nil
}

func isURL(address string) bool { return strings.Contains(address, "://") }

// CheckAddress reports what is wrong with the address at which a server takes channels, or with a list of addresses.
func CheckAddress(list string) error {
	for _, address := range split(list) {
		if !wellFormed(address) {
			return errors.New("an address is HOST:PORT, wss://HOST" + Path +
				" or vsock:CID:PORT, or several with commas between them")
		}
		if strings.HasPrefix(address, "ws://") && !IsLoopback(address) {
			return fmt.Errorf("%s is not on loopback, so it needs TLS: write wss://", address)
		}
	}
	return nil
}

func wellFormed(address string) bool {
	if isURL(address) {
		u, err := url.Parse(address)
		if err != nil {
			return false
		}
		knownScheme := strings.HasPrefix(address, "wss://") || strings.HasPrefix(address, "ws://")
		noExtras := u.User == nil && !strings.ContainsAny(address, "?#")
		return knownScheme && noExtras && u.Hostname() != "" && strings.HasSuffix(u.Path, Path)
	}
	_, _, isVsock := parseVsock(address)
	host, _, err := net.SplitHostPort(address)
	return isVsock || err == nil && host != "vsock"
}

// IsLoopback reports whether every address of a list leads to the machine that dials the address.
func IsLoopback(list string) bool {
	return !slices.ContainsFunc(split(list), func(address string) bool {
		host, _, _ := net.SplitHostPort(address)
		if u, err := url.Parse(address); isURL(address) && err == nil {
			host = u.Hostname()
		}
		return !strings.EqualFold(host, "localhost") && !net.ParseIP(host).IsLoopback()
	})
}

// Ways returns the list of addresses for a server that was reached at the URL base,
// and that says its channel port is at port.
func Ways(base, port string) string {
	scheme, rest, _ := strings.Cut(base, "://")
	webSocket := strings.Replace(strings.ToLower(scheme), "http", "ws", 1) + "://" + rest + Path
	// Seen from another machine, a port on loopback is some other server's port.
	if port == "" || IsLoopback(port) && !IsLoopback(webSocket) {
		return webSocket
	}
	return port + "," + webSocket
}

// ListenVsock listens for the machine's enclaves, or for its parent.
func ListenVsock(port uint32) (net.Listener, error) {
	const anyCID = 1<<32 - 1
	l, err := vsock.ListenContextID(anyCID, port, nil)
	if err != nil {
		return nil, err
	}
	return l, nil
}
