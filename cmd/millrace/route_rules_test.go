package main

import "strings"

// rule says who may use a route. Every route needs one: see TestEveryRouteAgainstEveryKindOfKey.
//
// Each request meets a new namespace that has the stream "intake" with one event of the type a.b.
// In paths and bodies, EVENT is that event's id, KEY is the id of a spare key, and NAMESPACE is the namespace.
type rule struct {
	// route is the method and the path's template, as the router has them.
	route string
	// path and body are a request that succeeds, with the status ok, for whoever may make it.
	path, body string
	ok         int
	may        permissions
	// before is what the admin key does first, as method, path and body.
	before [][3]string
	// otherStream is what a key for another stream gets, if not 403. The answer must not show the stream.
	otherStream int
	// takesToken is set where an app token works as its key does. An anonymous client needs one there.
	takesToken bool
}

// permissions is a set of which any one is enough. The admin key needs none.
type permissions int

const (
	publish permissions = 1 << iota
	consume
	manage
	// anonymous is no permission of a key: it is the admin key, or no key under --anonymous.
	anonymous
	public
	adminOnly permissions = 0
)

const (
	oneEvent  = `{"events":[{"type":"a.b","data":{"secret":"canary"}}]}`
	oneIntake = `{"event_type":"a.b","occurred_at":"2026-01-02T03:04:05Z","idempotency_key":"k","data":{}}`
	aManifest = `{"appId":"com.example.app","displayName":"App","version":"1"}`
	aQuery    = `{"query":"FROM allEvents","order":"asc","session":"s"}`
	oneLimit  = `{"publish":{"requests_per_minute":5}}`
)

var aSchema = [][3]string{{"PUT", "/v2/streams/intake/schemas/a.b", `{"title":"canary"}`}}

func limitOn(path string) [][3]string { return [][3]string{{"PUT", path, oneLimit}} }

var inGroup = [][3]string{{"GET", "/v2/streams/intake/events?consumer_group=g&consumer_id=a", ""}}

var rules = append([]rule{
	{route: "GET /healthz", path: "/healthz", ok: 200, may: public},
	{route: "HEAD /healthz", path: "/healthz", ok: 200, may: public},
	{route: "GET /readyz", path: "/readyz", ok: 200, may: public},
	{route: "HEAD /readyz", path: "/readyz", ok: 200, may: public},
	{route: "GET /metrics", path: "/metrics", ok: 200, may: adminOnly},
	{route: "GET /v1/metrics", path: "/v1/metrics", ok: 404, may: public},
	{route: "GET /docs/errors", path: "/docs/errors", ok: 200, may: public},
	{route: "GET /", path: "/", ok: 302, may: public},
	{route: "GET /console", path: "/console", ok: 200, may: public},
	{route: "GET /console/", path: "/console/", ok: 302, may: public},
	{route: "GET /console/assets/{file}", path: "/console/assets/app.js", ok: 200, may: public},
	{route: "GET /console/session", path: "/console/session", ok: 200, may: publish | consume | manage, otherStream: 200},
	{route: "GET /openapi.json", path: "/openapi.json", ok: 200, may: public},

	{route: "PUT /v1/stream/{name:.*}", path: "/v1/stream/new", ok: 201, may: publish | manage},
	{route: "POST /v1/stream/{name:.*}", path: "/v1/stream/intake", body: "1", ok: 204, may: publish},
	{route: "GET /v1/stream/{name:.*}", path: "/v1/stream/intake", ok: 200, may: consume},
	{route: "HEAD /v1/stream/{name:.*}", path: "/v1/stream/intake", ok: 200, may: publish | consume | manage},
	{route: "DELETE /v1/stream/{name:.*}", path: "/v1/stream/intake", ok: 204, may: manage},

	{route: "POST /v2/streams/{stream_id}/events", path: "/v2/streams/intake/events", body: oneEvent, ok: 202, may: publish},
	{route: "GET /v2/streams/{stream_id}/events", path: "/v2/streams/intake/events", ok: 200, may: consume},
	{route: "POST /v2/streams", path: "/v2/streams", body: `{"name":"new"}`, ok: 201, may: manage},
	{route: "GET /v2/streams", path: "/v2/streams", ok: 200, may: consume | manage, otherStream: 200},
	{route: "GET /v2/streams/{stream_id}", path: "/v2/streams/intake", ok: 200, may: consume | manage},
	{route: "PATCH /v2/streams/{stream_id}", path: "/v2/streams/intake", body: `{"partitions":64}`, ok: 200, may: manage},
	{route: "DELETE /v2/streams/{stream_id}", path: "/v2/streams/intake", ok: 204, may: manage},

	{route: "GET /v2/streams/{stream_id}/groups", path: "/v2/streams/intake/groups", ok: 200, may: consume | manage, before: inGroup},
	{route: "GET /v2/streams/{stream_id}/groups/{group_id}", path: "/v2/streams/intake/groups/g", ok: 200, may: consume | manage, before: inGroup},
	{route: "POST /v2/streams/{stream_id}/groups/{group_id}/commit", path: "/v2/streams/intake/groups/g/commit", body: `{"consumer_id":"a"}`, ok: 204, may: consume, before: inGroup},
	{route: "POST /v2/streams/{stream_id}/groups/{group_id}/leave", path: "/v2/streams/intake/groups/g/leave", body: `{"consumer_id":"a"}`, ok: 204, may: consume, before: inGroup},
	{route: "POST /v2/streams/{stream_id}/groups/{group_id}/reset", path: "/v2/streams/intake/groups/g/reset", body: `{"to":"latest"}`, ok: 200, may: manage, before: inGroup},
	{route: "POST /v2/streams/{stream_id}/groups/{group_id}/skip", path: "/v2/streams/intake/groups/g/skip", body: `{"sequence":0}`, ok: 204, may: manage, before: inGroup},
	{route: "DELETE /v2/streams/{stream_id}/groups/{group_id}", path: "/v2/streams/intake/groups/g", ok: 204, may: manage, before: inGroup},

	{route: "GET /v2/streams/{stream_id}/schemas", path: "/v2/streams/intake/schemas", ok: 200, may: consume | manage, before: aSchema},
	{route: "PUT /v2/streams/{stream_id}/schemas/{type}", path: "/v2/streams/intake/schemas/a.b", body: "{}", ok: 201, may: manage},
	{route: "GET /v2/streams/{stream_id}/schemas/{type}", path: "/v2/streams/intake/schemas/a.b", ok: 200, may: consume | manage, before: aSchema},
	{route: "DELETE /v2/streams/{stream_id}/schemas/{type}", path: "/v2/streams/intake/schemas/a.b", ok: 204, may: manage, before: aSchema},

	{route: "POST /v1/events", path: "/v1/events", body: oneIntake, ok: 202, may: publish},
	{route: "GET /v1/events/{event_id}", path: "/v1/events/EVENT", ok: 200, may: consume, otherStream: 404},

	{route: "GET /v1/streams/{stream}/records", path: "/v1/streams/intake/records?seq_num=0", ok: 200, may: consume},
	{route: "GET /v1/streams/{stream}/records/tail", path: "/v1/streams/intake/records/tail", ok: 200, may: publish | consume | manage},
	{route: "GET /streams/{stream}/records", path: "/streams/intake/records?seq_num=0", ok: 200, may: consume},
	{route: "GET /streams/{stream}/records/tail", path: "/streams/intake/records/tail", ok: 200, may: publish | consume | manage},
	{route: "POST /v1/streams/{stream}/records", path: "/v1/streams/intake/records", body: `{"records":[{"body":"1"}]}`, ok: 200, may: publish},
	{route: "POST /streams/{stream}/records", path: "/streams/intake/records", body: `{"records":[{"body":"MQ=="}]}`, ok: 200, may: publish},

	{route: "POST /api/v2/auth", path: "/api/v2/auth", body: aManifest, ok: 200, may: publish | consume, otherStream: 200},
	{route: "GET /api/v2/node/id", path: "/api/v2/node/id", ok: 200, may: public},
	{route: "GET /api/v2/node/info", path: "/api/v2/node/info", ok: 200, may: publish | consume, otherStream: 200, takesToken: true},
	{route: "GET /api/v2/events", path: "/api/v2/events", ok: 426, may: publish | consume, otherStream: 426, takesToken: true},
	{route: "GET /api/v2/events/offsets", path: "/api/v2/events/offsets", ok: 200, may: consume, otherStream: 200, takesToken: true},
	{route: "POST /api/v2/events/publish", path: "/api/v2/events/publish", body: `{"data":[{"tags":["t"],"payload":1}]}`, ok: 200, may: publish, takesToken: true},
	{route: "POST /api/v2/events/query", path: "/api/v2/events/query", body: aQuery, ok: 200, may: consume, otherStream: 200, takesToken: true},
	{route: "POST /api/v2/events/subscribe", path: "/api/v2/events/subscribe", body: aQuery, ok: 200, may: consume, otherStream: 200, takesToken: true},
	{route: "POST /api/v2/events/subscribe_monotonic", path: "/api/v2/events/subscribe_monotonic", body: aQuery, ok: 200, may: consume, otherStream: 200, takesToken: true},

	{route: "POST /v2/keys", path: "/v2/keys", body: `{"permissions":["stream:consume"]}`, ok: 201, may: adminOnly},
	{route: "GET /v2/keys", path: "/v2/keys", ok: 200, may: adminOnly},
	{route: "GET /v2/keys/{id}", path: "/v2/keys/KEY", ok: 200, may: adminOnly},
	{route: "DELETE /v2/keys/{id}", path: "/v2/keys/KEY", ok: 204, may: adminOnly},
	{route: "GET /v2/limits", path: "/v2/limits", ok: 200, may: adminOnly},
	{route: "PUT /v2/limits/keys/{id}", path: "/v2/limits/keys/KEY", body: oneLimit, ok: 200, may: adminOnly},
	{route: "GET /v2/limits/keys/{id}", path: "/v2/limits/keys/KEY", ok: 200, may: adminOnly, before: limitOn("/v2/limits/keys/KEY")},
	{route: "DELETE /v2/limits/keys/{id}", path: "/v2/limits/keys/KEY", ok: 204, may: adminOnly, before: limitOn("/v2/limits/keys/KEY")},
	{route: "PUT /v2/limits/streams/{name:.+}", path: "/v2/limits/streams/intake", body: oneLimit, ok: 200, may: adminOnly},
	{route: "GET /v2/limits/streams/{name:.+}", path: "/v2/limits/streams/intake", ok: 200, may: adminOnly, before: limitOn("/v2/limits/streams/intake")},
	{route: "DELETE /v2/limits/streams/{name:.+}", path: "/v2/limits/streams/intake", ok: 204, may: adminOnly, before: limitOn("/v2/limits/streams/intake")},
	{route: "PUT /v2/limits/namespaces/{name}", path: "/v2/limits/namespaces/NAMESPACE", body: oneLimit, ok: 200, may: adminOnly},
	{route: "GET /v2/limits/namespaces/{name}", path: "/v2/limits/namespaces/NAMESPACE", ok: 200, may: adminOnly, before: limitOn("/v2/limits/namespaces/NAMESPACE")},
	{route: "DELETE /v2/limits/namespaces/{name}", path: "/v2/limits/namespaces/NAMESPACE", ok: 204, may: adminOnly, before: limitOn("/v2/limits/namespaces/NAMESPACE")},
}, inBothDialects(s2Management)...)

var s2Management = []rule{
	{route: "GET /streams", path: "/streams", ok: 200, may: consume | manage, otherStream: 200},
	{route: "POST /streams", path: "/streams", body: `{"stream":"new"}`, ok: 201, may: manage},
	{route: "PUT /streams/{stream}", path: "/streams/intake", body: `{"storage_class":"express"}`, ok: 200, may: manage},
	{route: "GET /streams/{stream}", path: "/streams/intake", ok: 200, may: consume | manage},
	{route: "PATCH /streams/{stream}", path: "/streams/intake", body: `{"retention_policy":{"age":9}}`, ok: 200, may: manage},
	{route: "DELETE /streams/{stream}", path: "/streams/intake", ok: 202, may: manage},
	{route: "GET /basins", path: "/basins", ok: 200, may: anonymous},
	{route: "POST /basins", path: "/basins", body: `{"basin":"new-NAMESPACE"}`, ok: 201, may: anonymous},
	{route: "PUT /basins/{basin}", path: "/basins/NAMESPACE", ok: 200, may: anonymous},
	{route: "GET /basins/{basin}", path: "/basins/NAMESPACE", ok: 200, may: anonymous},
	{route: "PATCH /basins/{basin}", path: "/basins/NAMESPACE", ok: 200, may: anonymous},
	{route: "DELETE /basins/{basin}", path: "/basins/NAMESPACE", ok: 202, may: anonymous},
	{route: "GET /access-tokens", path: "/access-tokens", ok: 200, may: adminOnly},
	{route: "POST /access-tokens", path: "/access-tokens", body: `{"id":"NAMESPACE","scope":{"ops":["read"]}}`, ok: 201, may: adminOnly},
	{route: "DELETE /access-tokens/{id}", path: "/access-tokens/KEY", ok: 204, may: adminOnly},
	{route: "GET /metrics/{basin}", path: "/metrics/NAMESPACE", ok: 404, may: public},
	{route: "GET /metrics/{basin}/{stream}", path: "/metrics/NAMESPACE/intake", ok: 404, may: public},
	{route: "GET /locations", path: "/locations", ok: 404, may: public},
	{route: "GET /locations/default", path: "/locations/default", ok: 404, may: public},
	{route: "PUT /locations/default", path: "/locations/default", ok: 404, may: public},
}

func inBothDialects(contract []rule) (both []rule) {
	for _, r := range contract {
		sdk := r
		sdk.route, sdk.path = strings.Replace(r.route, " ", " /v1", 1), "/v1"+r.path
		both = append(both, r, sdk)
	}
	return both
}
