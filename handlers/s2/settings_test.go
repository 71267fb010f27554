package s2

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/stream"
)

// requireShownFaithfully checks that sending back what the server shows leads to the same settings.
func requireShownFaithfully(t require.TestingT, config namespace.Config) {
	shown, err := json.Marshal(describeBasinConfig(config))
	require.NoError(t, err)
	var sent basinConfig
	require.NoError(t, handlers.DecodeJSON(shown, &sent))
	require.NoError(t, sent.check())
	other := namespace.Config{CreateOnRead: true, Defaults: settingsOf(stream.Config{RetentionAge: 1, DeleteOnEmpty: 2})}
	require.Equal(t, config, sent.over(other), string(shown))
}

func TestSettingsSurviveBeingShown(t *testing.T) {
	seconds := rapid.Ptr(rapid.Int64Range(0, stream.MaxTTL), true)
	rapid.Check(t, func(t *rapid.T) {
		requireShownFaithfully(t, namespace.Config{
			CreateOnAppend: rapid.Bool().Draw(t, "on append"), CreateOnRead: rapid.Bool().Draw(t, "on read"),
			Defaults: namespace.StreamSettings{
				StorageClass: rapid.Ptr(rapid.SampledFrom([]string{stream.Standard, stream.Express}), true).Draw(t, "class"),
				TimeMode:     rapid.Ptr(rapid.SampledFrom([]string{"", "writer", "arrival"}), true).Draw(t, "mode"),
				Uncapped:     rapid.Ptr(rapid.Bool(), true).Draw(t, "uncapped"),
				RetentionAge: seconds.Draw(t, "age"), DeleteOnEmpty: seconds.Draw(t, "empty"),
			},
		})
	})
}

func FuzzBasinConfig(f *testing.F) {
	f.Add([]byte(`{"default_stream_config":{"retention_policy":{"age":9},"timestamping":{"mode":"arrival","uncapped":null},"delete_on_empty":{}}}`))
	f.Add([]byte(`{"default_stream_config":null,"create_stream_on_read":true}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		var sent basinConfig
		if handlers.DecodeJSON(body, &sent) == nil && sent.check() == nil {
			requireShownFaithfully(t, sent.over(namespace.Config{}))
		}
	})
}

// The scope that a listing shows must grant what the token has.
func FuzzAccessToken(f *testing.F) {
	f.Add([]byte(`{"id":"a","expires_at":"2999-01-01T00:00:00Z","scope":{"basins":{"exact":"b"},"streams":{"prefix":"é"},"ops":["read","trim"]}}`))
	f.Add([]byte(`{"id":"a","scope":{"access_tokens":{"exact":""},"op_groups":{"account":null,"stream":{"write":true}}}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		var sent accessToken
		if handlers.DecodeJSON(body, &sent) != nil {
			return
		}
		key, err := sent.key(time.Unix(0, 0))
		if err != nil {
			return
		}
		shown, err := describeToken(&key)
		require.NoError(t, err)
		rights, err := shown.Scope.rights()
		require.NoError(t, err)
		require.Equal(t, key.Scope, rights)
	})
}

func TestATokenIsListedWithTheRightsThatItsGroupOnceHeld(t *testing.T) {
	key := &auth.Key{Wording: []byte(`{"op_groups":{"stream":{"write":true}},"ops":["read"]}`)}
	key.Scope.Ops = auth.Read | auth.Append | auth.Trim | auth.Fence | auth.ReconfigureStream
	token, err := describeToken(key)
	require.NoError(t, err)
	require.Equal(t, scope{Groups: opGroups{Stream: readWrite{Write: true}}, Ops: []string{"read", "reconfigure-stream"}}, token.Scope)
}
