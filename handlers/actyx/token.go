package actyx

import (
	"cmp"
	"net/http"
	"regexp"
	"strings"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	// maxManifestSize is small because a manifest is read before its sender is known.
	maxManifestSize = 64 << 10
	maxAppIDSize    = 253
	// keyApp is the app of a request that sends an API key in place of a token.
	keyApp = "millrace"
)

var appIDShape = regexp.MustCompile(`^[a-z0-9-]+(\.[a-z0-9-]+)*$`)

type manifest struct {
	AppID       string  `json:"appId"`
	DisplayName *string `json:"displayName"`
	Version     *string `json:"version"`
	Signature   string  `json:"signature"`
}

func parseManifest(body []byte) (m manifest, err error) {
	var problem string
	switch err := handlers.DecodeJSON(body, &m); {
	case err != nil:
		problem = fault.Of(err).Message
	case len(m.AppID) > maxAppIDSize || !appIDShape.MatchString(m.AppID):
		problem = "appId must be a reverse domain name in lower case, such as com.example.app"
	case m.DisplayName == nil:
		problem = "displayName is required"
	case m.Version == nil:
		problem = "version is required"
	default:
		return m, nil
	}
	return m, fault.Wrap(fault.Invalid, manifestInvalid, "invalid manifest: %s", problem)
}

// fromManifest takes the key from the signature if no header has one, since the SDK cannot set headers.
func fromManifest(c *handlers.Call) (pass auth.Pass, err error) {
	secret, err := c.Bearer()
	if err != nil {
		return pass, err
	}
	c.LimitBody(maxManifestSize)
	body, err := jsonBody(c, stream.JSON)
	if err != nil {
		return pass, err
	}
	m, err := parseManifest(body)
	if err != nil {
		return pass, err
	}
	pass.App = m.AppID
	if pass.Key, err = c.Gate.Check(c.Context(), cmp.Or(secret, m.Signature)); fault.Is(err, fault.Unauthenticated) {
		err = fault.Wrap(fault.Unauthenticated, appUnauthorized, "the app needs an API key, as the manifest's signature or in a header: %s", fault.Of(err).Message)
	}
	return pass, err
}

func (s *server) issueToken(c *handlers.Call) error {
	if err := meterRead(c); err != nil {
		return err
	}
	token, err := c.Gate.IssueAppToken(auth.Pass{Key: c.Key, App: c.App, Namespace: c.Namespace}, c.Gate.Now().Add(s.tokenLifetime))
	if err == nil {
		c.SendJSON(http.StatusOK, map[string]string{"token": token})
	}
	return err
}

var (
	errNoHeader    = fault.Wrap(fault.Unauthenticated, missingHeader, "send a token from /api/v2/auth in the header Authorization: Bearer <token>")
	errNoParameter = fault.Wrap(fault.Unauthenticated, missingParameter, "send a token from /api/v2/auth as the URL's query")
)

func fromToken(c *handlers.Call) (auth.Pass, error) {
	return checkToken(c, c.R.URL.Query().Get(handlers.KeyParameter), errNoHeader)
}

// fromSocketURL also takes a query that is nothing but the token, as the SDK sends it.
func fromSocketURL(c *handlers.Call) (auth.Pass, error) {
	inURL := c.R.URL.RawQuery
	if strings.Contains(inURL, "=") {
		inURL = c.R.URL.Query().Get(handlers.KeyParameter)
	}
	return checkToken(c, inURL, errNoParameter)
}

// checkToken wants credentials even of an anonymous client, as the contract does.
func checkToken(c *handlers.Call, inURL string, missing error) (auth.Pass, error) {
	secret, err := c.Bearer()
	if secret = cmp.Or(secret, inURL); err != nil || secret == "" {
		return auth.Pass{}, cmp.Or(err, missing)
	}
	pass, err := c.Gate.CheckApp(c.Context(), secret)
	pass.App = cmp.Or(pass.App, keyApp)
	return pass, err
}
