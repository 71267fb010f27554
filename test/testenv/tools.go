package testenv

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// RedisVariable may name a program to run in place of redis-server, such as Valkey's.
const RedisVariable = "MILLRACE_TEST_REDIS"

// findTool prefers the pinned copy that scripts/install-tools made to one on the PATH.
func findTool(name string) (string, error) {
	if other := os.Getenv(RedisVariable); name == "redis-server" && other != "" {
		return exec.LookPath(other)
	}
	if cache, err := os.UserCacheDir(); err == nil {
		if pinned, err := exec.LookPath(filepath.Join(cache, "millrace", "bin", name)); err == nil {
			return pinned, nil
		}
	}
	found, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("run `make tools` first: %w", err)
	}
	return found, nil
}

// Tool returns the path of a program that scripts/install-tools provides.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := findTool(name)
	require.NoError(t, err)
	return path
}

func goEnv(name string) (string, error) {
	value, err := exec.Command("go", "env", name).Output()
	return strings.TrimSpace(string(value)), err
}

var moduleRoot = sync.OnceValues(func() (string, error) {
	goMod, err := goEnv("GOMOD")
	return filepath.Dir(goMod), err
})

// Root returns the directory that holds go.mod.
func Root(t testing.TB) string {
	t.Helper()
	root, err := moduleRoot()
	require.NoError(t, err, "finding the module")
	return root
}

const serverPackage = "./cmd/millrace"

// OverlayVariable may name a Go overlay file, which every build of the checkout's server then includes.
const OverlayVariable = "MILLRACE_TEST_OVERLAY"

// overlay has new contents for source files, by their absolute paths.
type overlay map[string]string

// serverOverlay reads the overlay file that OverlayVariable names, and then the given ones.
func serverOverlay(t testing.TB, files ...string) overlay {
	t.Helper()
	if file := os.Getenv(OverlayVariable); file != "" {
		files = append([]string{file}, files...)
	}
	fromRoot := func(name string) string {
		if filepath.IsAbs(name) {
			return name
		}
		return filepath.Join(Root(t), name)
	}
	changes := overlay{}
	for _, file := range files {
		text, err := os.ReadFile(fromRoot(file))
		require.NoError(t, err)
		var parsed struct{ Replace map[string]string }
		require.NoError(t, json.Unmarshal(text, &parsed), file)
		for original, replacement := range parsed.Replace {
			source, err := os.ReadFile(fromRoot(replacement))
			require.NoError(t, err)
			changes[fromRoot(original)] = string(source)
		}
	}
	return changes
}

// write puts the overlay into a directory, and returns the file to give to the go command.
func (o overlay) write(dir string) (string, error) {
	replace := map[string]string{}
	for original, source := range o {
		replace[original] = filepath.Join(dir, fmt.Sprint(len(replace), "-", filepath.Base(original)))
		if err := os.WriteFile(replace[original], []byte(source), 0o600); err != nil {
			return "", err
		}
	}
	text, err := json.Marshal(map[string]any{"Replace": replace})
	if err != nil {
		return "", err
	}
	file := filepath.Join(dir, "overlay.json")
	return file, os.WriteFile(file, text, 0o600)
}

var builds sync.Map // program → func() error

// Build compiles a main package such as "./cmd/millrace", once per test binary,
// and returns the program's path.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	if pkg == serverPackage {
		return build(t, pkg, serverOverlay(t))
	}
	return build(t, pkg, nil)
}

func build(t testing.TB, pkg string, changes overlay) string {
	t.Helper()
	requireMain(t)
	root, dir := Root(t), filepath.Join(sharedDir, fmt.Sprintf("build-%.8x", sha256.Sum256(fmt.Append(nil, pkg, changes))))
	program := filepath.Join(dir, path.Base(pkg))
	once, _ := builds.LoadOrStore(program, sync.OnceValue(func() error {
		if err := os.Mkdir(dir, 0o700); err != nil {
			return err
		}
		file, err := changes.write(dir)
		if err != nil {
			return err
		}
		// Unlike go build, go run keeps the linked program in Go's cache, where all test packages share it.
		return runIn(root, "go", "run", "-overlay", file, "-exec", "cp", pkg, program)
	}))
	require.NoError(t, once.(func() error)(), "building %s", pkg)
	return program
}
