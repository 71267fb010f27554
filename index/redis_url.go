package index

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"

	"github.com/redis/go-redis/v9"
)

// topology is how Redis is deployed. The values follow a plus sign in a URL's scheme.
type topology string

const (
	single   topology = ""
	sentinel topology = "sentinel"
	cluster  topology = "cluster"
)

var urlForms = map[topology]string{
	single:   "redis[s]://[user:password@]host:port[/db]",
	sentinel: "redis[s]+sentinel://[user:password@]host:port[,host:port]/name[/db]",
	cluster:  "redis[s]+cluster://[user:password@]host:port[,host:port]",
}

// redisTarget is what a URL says.
type redisTarget struct {
	topology topology
	// addrs are of the one server, of Sentinels, or of some nodes of a cluster.
	addrs []string
	// options are for each server that holds data.
	options *redis.Options

	primaryName, sentinelUser, sentinelPassword string
	tlsCA, tlsCert, tlsKey, tlsServerName       string
}

// String has no credentials.
func (t *redisTarget) String() string {
	addrs := strings.Join(t.addrs, ",")
	switch t.topology {
	case sentinel:
		return fmt.Sprintf("Redis %q of the Sentinels at %s", t.primaryName, addrs)
	case cluster:
		return "Redis Cluster at " + addrs
	}
	return "Redis at " + addrs
}

// parseRedisURL quotes nothing in its errors, and passes on none from a library: where a password
// has not been escaped, any part of the URL may be a piece of it.
func parseRedisURL(raw string) (*redisTarget, error) {
	t := new(redisTarget)
	if fault := t.parse(raw); fault != "" {
		return nil, fmt.Errorf("the Redis URL is not of the form %s: %s", cmp.Or(urlForms[t.topology], urlForms[single]), fault)
	}
	return t, nil
}

func (t *redisTarget) parse(raw string) (fault string) {
	scheme, rest, found := strings.Cut(raw, "://")
	scheme, suffix, plus := strings.Cut(strings.ToLower(scheme), "+")
	t.topology = topology(suffix)
	known := scheme == "redis" || scheme == "rediss" || scheme == "unix" && !plus
	if !found || !known || plus && t.topology != sentinel && t.topology != cluster {
		return "its scheme must be redis or rediss, alone or with +sentinel or +cluster"
	}
	end := strings.IndexAny(rest+"/", "/?")
	authority, tail := rest[:end], rest[end:]
	if strings.Contains(rest, "#") || scheme != "unix" && strings.Contains(tail, "@") {
		return "in a password or parameter, write / ? # @ as %2F %3F %23 %40"
	}
	at := strings.LastIndex(authority, "@") + 1
	u, err := url.Parse(scheme + "://" + authority[:at] + "host" + tail)
	if err != nil {
		return "its user, password and path must be percent-encoded"
	}
	if scheme != "unix" {
		if fault := cmp.Or(t.parseHosts(authority[at:]), t.parsePath(u)); fault != "" {
			return fault
		}
		u.Host = t.addrs[0]
	}
	if fault := t.takeParameters(u); fault != "" {
		return fault
	}
	if t.options, err = redis.ParseURL(u.String()); err != nil {
		return "its database is not a number, or a parameter is unknown or has a wrong value"
	}
	if t.topology == cluster && t.options.DB != 0 {
		return "a cluster has only database 0"
	}
	if scheme == "unix" {
		t.addrs = []string{t.options.Addr}
	}
	return ""
}

func (t *redisTarget) parseHosts(hosts string) (fault string) {
	port := "6379"
	if t.topology == sentinel {
		port = "26379"
	}
	for host := range strings.SplitSeq(hosts, ",") {
		u, err := url.Parse("//" + host)
		if err != nil || u.Hostname() == "" && t.topology != single {
			return "a host or port is malformed"
		}
		t.addrs = append(t.addrs, net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), port)))
	}
	if t.topology == single && len(t.addrs) > 1 {
		return "several hosts need +sentinel or +cluster in the scheme"
	}
	return ""
}

// parsePath leaves only the database in u.
func (t *redisTarget) parsePath(u *url.URL) (fault string) {
	if t.topology != sentinel {
		return ""
	}
	name, db, _ := strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
	if t.primaryName, u.Path = name, "/"+db; name == "" {
		return "it lacks the name that the Sentinels know the primary by"
	}
	return ""
}

// takeParameters leaves those of go-redis in u.
func (t *redisTarget) takeParameters(u *url.URL) (fault string) {
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return "its parameters must be percent-encoded"
	}
	for name, value := range map[string]*string{
		"sentinel_username": &t.sentinelUser, "sentinel_password": &t.sentinelPassword,
		"tls_ca": &t.tlsCA, "tls_cert": &t.tlsCert, "tls_key": &t.tlsKey, "tls_server_name": &t.tlsServerName,
	} {
		*value = query.Get(name)
		query.Del(name)
	}
	u.RawQuery = query.Encode()
	switch {
	case t.topology != sentinel && t.sentinelUser+t.sentinelPassword != "":
		return "the sentinel_ parameters need +sentinel in the scheme"
	case u.Scheme != "rediss" && t.tlsCA+t.tlsCert+t.tlsKey+t.tlsServerName != "":
		return "the tls_ parameters need rediss in the scheme"
	case (t.tlsCert == "") != (t.tlsKey == ""):
		return "tls_cert and tls_key need each other"
	}
	return ""
}

// loadTLS reads the files that the URL names.
func (t *redisTarget) loadTLS() error {
	config := t.options.TLSConfig
	if config == nil {
		return nil
	}
	config.ServerName = t.tlsServerName // if empty, each server must prove the host that it was dialled by
	if t.tlsCA != "" {
		roots, err := os.ReadFile(t.tlsCA)
		if err != nil {
			return fmt.Errorf("tls_ca: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(roots) {
			return errors.New("tls_ca: the file holds no PEM certificate")
		}
	}
	if t.tlsCert != "" {
		pair, err := tls.LoadX509KeyPair(t.tlsCert, t.tlsKey)
		if err != nil {
			return fmt.Errorf("tls_cert and tls_key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return nil
}
