package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// selfSigned writes a certificate for 127.0.0.1 and its key.
func selfSigned(t *testing.T) (certFile, keyFile string, roots *x509.CertPool) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	require.NoError(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	require.NoError(t, err)

	certFile, keyFile, roots = filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem"), x509.NewCertPool()
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
	require.True(t, roots.AppendCertsFromPEM(certPEM))
	require.NoError(t, os.WriteFile(certFile, certPEM, 0o600))
	require.NoError(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	return certFile, keyFile, roots
}

func TestTLSServesHTTP1AndHTTP2(t *testing.T) {
	t.Parallel()
	cert, key, roots := selfSigned(t)
	server := testenv.StartEmbedded(t, "--tls-cert", cert, "--tls-key", key)
	s := newReadable(t, server.WithTLS(t, roots, false), "a")
	for proto, http2 := range map[string]bool{"HTTP/1.1": false, "HTTP/2.0": true} {
		frames := openFrames(t, server.WithTLS(t, roots, http2), s.records("seq_num=0&count=1"))
		require.Equal(t, proto, frames.Proto)
		require.Equal(t, []string{"a"}, frames.bodiesUntilDone())
	}
	server.Do(t, http.MethodGet, "/healthz", "").Require(t, http.StatusBadRequest)
	require.Contains(t, server.Output(), "https://"+server.Addr)

	_, otherKey, _ := selfSigned(t)
	requireNoStart(t, "need each other", nil, "--tls-cert", cert)
	requireNoStart(t, "--tls-key.*does not match", nil, "--tls-cert", cert, "--tls-key", otherKey)
	requireNoStart(t, "--tls-cert.*no such file", nil, "--tls-cert", cert+".absent", "--tls-key", key)
}
