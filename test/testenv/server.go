package testenv

import (
	"regexp"
	"slices"
	"testing"
)

// AdminKey is the admin key of every server from StartEmbedded and Cluster.
const AdminKey = "millrace-test-admin-key-0123456789"

// Server is a running `millrace serve`, with a Client for it.
type Server struct {
	*Process
	Client
	Addr    string // host:port, kept across Restart
	DataDir string // set by StartEmbedded
}

var listeningLine = regexp.MustCompile(`msg=listening .*addr=(127\.0\.0\.1:\d+)\s`)

// Program is a build of the server, with the variables that it needs. Its zero value is the checkout's.
type Program struct {
	Path string
	Env  []string
}

// StartEmbedded starts a server on a new data directory.
func StartEmbedded(t testing.TB, flags ...string) *Server {
	t.Helper()
	return Program{}.StartEmbedded(t, flags...)
}

// StartEmbedded is the function of that name, for this program.
func (p Program) StartEmbedded(t testing.TB, flags ...string) *Server {
	t.Helper()
	dir := t.TempDir()
	s := p.StartServer(t, nil, slices.Concat([]string{"--data-dir", dir, "--admin-key", AdminKey}, flags)...)
	s.DataDir, s.Key = dir, AdminKey
	return s
}

// StartServer starts `millrace serve` in an empty directory, with no settings but a free
// address and the given variables and flags. Its Client has no key.
func StartServer(t testing.TB, env []string, flags ...string) *Server {
	t.Helper()
	return Program{}.StartServer(t, env, flags...)
}

// StartServer is the function of that name, for this program.
func (p Program) StartServer(t testing.TB, env []string, flags ...string) *Server {
	t.Helper()
	command := p.serveCommand(t, env, flags)
	command.Ready = listeningLine.MatchString
	process := Start(t, command)
	addr := listeningLine.FindStringSubmatch(process.Output())[1]
	return &Server{Process: process, Client: NewClient(t, "http://"+addr, "").checked(t, false), Addr: addr}
}

// FailToStart is StartServer for settings that must be refused. It returns the exit code and output.
func FailToStart(t testing.TB, env []string, flags ...string) (code int, output string) {
	t.Helper()
	return Program{}.FailToStart(t, env, flags...)
}

// FailToStart is the function of that name, for this program.
func (p Program) FailToStart(t testing.TB, env []string, flags ...string) (code int, output string) {
	t.Helper()
	process := Start(t, p.serveCommand(t, env, flags))
	WaitFor(t, "the server to give up", func() bool {
		if listeningLine.MatchString(process.Output()) {
			t.Fatal("the server started")
		}
		return process.current().hasExited()
	})
	return process.Wait(), process.Output()
}

func (p Program) serveCommand(t testing.TB, env, flags []string) Command {
	t.Helper()
	if p.Path == "" {
		p.Path = Build(t, serverPackage)
	}
	return Command{
		Path: p.Path,
		Args: append([]string{"serve"}, flags...),
		Dir:  t.TempDir(),
		// As a variable, so that a --listen among the flags overrides it.
		Env: slices.Concat([]string{"MILLRACE_LISTEN=" + ReserveAddr(t)}, p.Env, env),
	}
}
