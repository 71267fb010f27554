package s2

import (
	"encoding/base64"
	"strconv"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
)

// batchEndSize is more than any codec writes after the last record.
const batchEndSize = 96

// batchCodec writes a ReadBatch into an empty buffer.
type batchCodec interface {
	// name is the same for codecs that write the same bytes.
	name() string
	begin(buf *handlers.Buffer) error
	// add leaves the batch as it was if it fails.
	add(buf *handlers.Buffer, r *stream.Record) error
	// end takes nil for a batch that does not tell the tail.
	end(buf *handlers.Buffer, tail *position) error
}

// jsonBatch has no line break, so it is also the data of an SSE event.
type jsonBatch struct{ format format }

func (j jsonBatch) name() string {
	return [...]string{rawFormat: "s2-raw", base64Format: "s2-base64"}[j.format]
}

func (jsonBatch) begin(buf *handlers.Buffer) error {
	buf.Bytes = append(buf.Bytes, `{"records":[`...)
	return nil
}

func (j jsonBatch) add(buf *handlers.Buffer, r *stream.Record) error {
	const fixedSize = 96 // the numbers, and all names
	size := fixedSize + j.textSize(r.Body) + batchEndSize
	for name, value := range r.Headers.All() {
		size += j.textSize(name) + j.textSize(value) + len("[,],")
	}
	if err := buf.Room(size); err != nil {
		return err
	}
	out := buf.Bytes
	if out[len(out)-1] != '[' {
		out = append(out, ',')
	}
	out = appendJSONPlace(out, position{r.Seq, r.Time})
	if len(r.Headers) > 0 {
		out = append(out, `,"headers":[`...)
		for name, value := range r.Headers.All() {
			out = append(j.appendText(append(j.appendText(append(out, '['), name), ','), value), "],"...)
		}
		out[len(out)-1] = ']'
	}
	if len(r.Body) > 0 {
		out = j.appendText(append(out, `,"body":`...), r.Body)
	}
	buf.Bytes = append(out, '}')
	return nil
}

func (jsonBatch) end(buf *handlers.Buffer, tail *position) error {
	if buf.Bytes = append(buf.Bytes, ']'); tail != nil {
		buf.Bytes = append(appendJSONPlace(append(buf.Bytes, `,"tail":`...), *tail), '}')
	}
	buf.Bytes = append(buf.Bytes, '}')
	return nil
}

// appendJSONPlace leaves the object open.
func appendJSONPlace(dst []byte, p position) []byte {
	dst = strconv.AppendUint(append(dst, `{"seq_num":`...), p.SeqNum, 10)
	return strconv.AppendUint(append(dst, `,"timestamp":`...), p.Timestamp, 10)
}

// appendText is lossy in the raw format, as S2's is: what is not UTF-8 becomes U+FFFD.
func (j jsonBatch) appendText(dst, text []byte) []byte {
	if j.format == base64Format {
		return append(base64.StdEncoding.AppendEncode(append(dst, '"'), text), '"')
	}
	dst, _ = jsonscan.AppendQuoted(dst, text)
	return dst
}

// textSize is the most that appendText adds. Only long text is worth looking at.
func (j jsonBatch) textSize(text []byte) int {
	const quotes, escape, short = 2, len(`\u0000`), 4 << 10
	if j.format == base64Format {
		return quotes + base64.StdEncoding.EncodedLen(len(text))
	} else if len(text) <= short {
		return quotes + escape*len(text)
	}
	size := quotes + len(text)
	for _, b := range text {
		if b < ' ' {
			size += escape - 1
		} else if b == '"' || b == '\\' || b > '~' {
			size += len("\uFFFD") - 1
		}
	}
	return size
}

// Field numbers of ReadBatch, SequencedRecord, StreamPosition and Header.
const (
	batchRecordsField, batchTailField        = 1, 2
	placeSeqField, placeTimeField            = 1, 2
	sequencedHeaderField, sequencedBodyField = 3, 4
	pairNameField, pairValueField            = 1, 2
)

// protoBatch leaves out zeros and empty strings, as protobuf's own encoders do.
type protoBatch struct{}

func (protoBatch) name() string                 { return "s2-proto" }
func (protoBatch) begin(*handlers.Buffer) error { return nil }

func (p protoBatch) add(buf *handlers.Buffer, r *stream.Record) error {
	return p.addSized(buf, r, protoRecordSize(r))
}

func (protoBatch) addSized(buf *handlers.Buffer, r *stream.Record, size int) error {
	if err := buf.Room(1 + protowire.SizeBytes(size) + batchEndSize); err != nil {
		return err
	}
	out := appendProtoPlace(openProtoField(buf.Bytes, batchRecordsField, size), position{r.Seq, r.Time})
	for name, value := range r.Headers.All() {
		out = openProtoField(out, sequencedHeaderField, protoTextSize(name)+protoTextSize(value))
		out = appendProtoText(appendProtoText(out, pairNameField, name), pairValueField, value)
	}
	buf.Bytes = appendProtoText(out, sequencedBodyField, r.Body)
	return nil
}

func (protoBatch) end(buf *handlers.Buffer, tail *position) error {
	if tail != nil {
		buf.Bytes = appendProtoPlace(openProtoField(buf.Bytes, batchTailField, protoPlaceSize(*tail)), *tail)
	}
	return nil
}

// Every tag takes one byte.
func protoRecordSize(r *stream.Record) int {
	size := protoPlaceSize(position{r.Seq, r.Time}) + protoTextSize(r.Body)
	for name, value := range r.Headers.All() {
		size += 1 + protowire.SizeBytes(protoTextSize(name)+protoTextSize(value))
	}
	return size
}

func protoPlaceSize(p position) (size int) {
	for _, n := range [...]uint64{p.SeqNum, p.Timestamp} {
		if n != 0 {
			size += 1 + protowire.SizeVarint(n)
		}
	}
	return size
}

func protoTextSize(text []byte) int {
	if len(text) == 0 {
		return 0
	}
	return 1 + protowire.SizeBytes(len(text))
}

func openProtoField(dst []byte, field protowire.Number, size int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(dst, field, protowire.BytesType), uint64(size))
}

func appendProtoText(dst []byte, field protowire.Number, text []byte) []byte {
	if len(text) == 0 {
		return dst
	}
	return append(openProtoField(dst, field, len(text)), text...)
}

func appendProtoPlace(dst []byte, p position) []byte {
	if p.SeqNum != 0 {
		dst = protowire.AppendVarint(protowire.AppendTag(dst, placeSeqField, protowire.VarintType), p.SeqNum)
	}
	if p.Timestamp != 0 {
		dst = protowire.AppendVarint(protowire.AppendTag(dst, placeTimeField, protowire.VarintType), p.Timestamp)
	}
	return dst
}

// framedBatch is a protoBatch in an S2S frame.
type framedBatch struct{ how compression }

func (f framedBatch) name() string {
	return [...]string{uncompressed: "s2s", zstdCompressed: "s2s-zstd", gzipCompressed: "s2s-gzip"}[f.how]
}

func (framedBatch) begin(buf *handlers.Buffer) error {
	_, err := beginFrame(buf)
	return err
}

func (framedBatch) add(buf *handlers.Buffer, r *stream.Record) error {
	size := protoRecordSize(r)
	if len(buf.Bytes)+size+batchEndSize > maxPayloadSize {
		return fault.New(fault.TooLarge, "record %d takes %d bytes, and an S2S frame holds %d; read it without S2S, or go on from seq_num=%d",
			r.Seq, size, maxPayloadSize, r.Seq+1)
	}
	return protoBatch{}.addSized(buf, r, size)
}

func (f framedBatch) end(buf *handlers.Buffer, tail *position) error {
	if err := (protoBatch{}).end(buf, tail); err != nil {
		return err
	}
	return endFrame(buf, 0, f.how)
}
