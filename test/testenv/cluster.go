package testenv

import (
	"slices"
	"testing"
)

// Cluster is a private Redis and a new bucket, with the frontends that serve from them.
type Cluster struct {
	Redis     *Redis
	Bucket    Bucket
	Frontends []*Server
	// Env has variables for the frontends that are added from now on.
	Env []string
	// Program is what the frontends that are added from now on run.
	Program Program

	t     testing.TB
	flags []string
}

// StartCluster starts a cluster. Every frontend gets the flags, including those added later.
func StartCluster(t testing.TB, frontends int, flags ...string) *Cluster {
	t.Helper()
	c := &Cluster{Redis: StartRedis(t), Bucket: NewBucket(t), t: t, flags: flags}
	for range frontends {
		c.AddFrontend()
	}
	return c
}

// AddFrontend starts one more frontend. Its cache is cold.
func (c *Cluster) AddFrontend(flags ...string) *Server {
	c.t.Helper()
	return c.addFrontend(c.Redis.Addr, c.Bucket.Addr(), flags)
}

// ProxiedFrontend is a frontend that reaches Redis and S3 through fault proxies of its own.
type ProxiedFrontend struct {
	*Server
	ToRedis, ToS3 *Proxy
}

// AddProxiedFrontend starts one more frontend, whose faults touch no other. It does no upkeep,
// whose traffic would spring a trap, unless an --upkeep-interval among the flags says so.
func (c *Cluster) AddProxiedFrontend(flags ...string) *ProxiedFrontend {
	c.t.Helper()
	toRedis, toS3 := NewProxy(c.t, c.Redis.Addr), NewProxy(c.t, c.Bucket.Addr())
	if !slices.Contains(c.flags, "--upkeep-interval") {
		flags = append([]string{"--upkeep-interval", "0"}, flags...)
	}
	return &ProxiedFrontend{Server: c.addFrontend(toRedis.Addr, toS3.Addr, flags), ToRedis: toRedis, ToS3: toS3}
}

func (c *Cluster) addFrontend(redisAddr, s3Addr string, flags []string) *Server {
	c.t.Helper()
	settings := []string{
		"--redis-url", "redis://" + redisAddr,
		"--s3-endpoint", "http://" + s3Addr,
		"--s3-bucket", c.Bucket.Name,
		"--admin-key", AdminKey,
	}
	s := c.Program.StartServer(c.t, slices.Concat(c.Bucket.Env(), c.Env), slices.Concat(settings, c.flags, flags)...)
	s.Key = AdminKey
	c.Frontends = append(c.Frontends, s)
	return s
}

// Deployment is the servers of one installation, of either kind.
type Deployment []*Server

// Server returns the i-th server, counting round, so that one test fits any number of them.
func (d Deployment) Server(i int) *Server { return d[i%len(d)] }

// OnBothDeployments runs test in two parallel subtests: on an embedded server, and on two
// frontends over Redis and MinIO.
func OnBothDeployments(t *testing.T, test func(t *testing.T, d Deployment), flags ...string) {
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		test(t, Deployment{StartEmbedded(t, flags...)})
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		test(t, StartCluster(t, 2, flags...).Frontends)
	})
}
