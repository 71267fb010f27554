package index

import (
	"strconv"

	"github.com/redis/go-redis/v9"
)

// noticeChannel names the database, because all databases of a server share its channels.
func noticeChannel(db int) string {
	if db == 0 {
		return "millrace:notices"
	}
	return "millrace:notices:" + strconv.Itoa(db)
}

// noticeBody is a notice less the commit number, which the script puts in front:
//
//	commit:u64 length:u32 namespace log:u64*
func noticeBody(namespace string, logs []uint64) []byte {
	return appendUints(appendSized(nil, []byte(namespace)), logs...)
}

// decodeNotice gives the zero Notice for what it cannot read, which makes followers look again.
func decodeNotice(b []byte) Notice {
	if len(b) < 8 {
		return Notice{}
	}
	var n Notice
	namespace, b, ok := cutSized(readUints(b, &n.Commit))
	if !ok || len(b)%8 != 0 {
		return Notice{}
	}
	n.Namespace, n.Logs = string(namespace), make([]uint64, len(b)/8)
	for i := range n.Logs {
		b = readUints(b, &n.Logs[i])
	}
	return n
}

// listen ends when the subscription is closed.
func (r *Redis) listen() {
	for message := range r.pubsub.ChannelWithSubscriptions(redis.WithChannelSize(noticeBacklog)) {
		var n Notice // stays zero for the confirmation that follows each reconnect
		if m, ok := message.(*redis.Message); ok {
			n = decodeNotice([]byte(m.Payload))
		}
		offer(r.notices, n)
	}
}

// Notices implements Index.
func (r *Redis) Notices() <-chan Notice { return r.notices }
