"""Drives the Python client of the Durable Streams protocol."""

import itertools
import unittest
from typing import Any

import durable_streams as ds
import httpx

from frontends import AUTHORIZATION, PATIENCE, URLS


class DurableStreams(unittest.TestCase):
    def setUp(self) -> None:
        self.urls = [f"{url}/v1/stream/python/{self._testMethodName}" for url in URLS]

    def create(self, content_type: str = "application/json") -> ds.DurableStream:
        writer = ds.DurableStream.create(
            self.urls[0],
            content_type=content_type,
            headers=AUTHORIZATION,
            timeout=PATIENCE,
        )
        self.addCleanup(writer.close)
        return writer

    def read(self, **options: Any) -> Any:
        return ds.stream(
            self.urls[1], headers=AUTHORIZATION, timeout=PATIENCE, **options
        )

    def test_json_is_read_from_any_offset(self) -> None:
        writer = self.create()
        values = [{"n": 10**30}, [1, 2], "é\n", None]
        offsets = [writer.append(value).next_offset for value in values]
        self.assertEqual(offsets, sorted(offsets))
        self.assertEqual(writer.head().offset, offsets[-1])
        for i, offset in enumerate(["-1", *offsets]):
            with self.read(offset=offset, live=False) as response:
                self.assertEqual(response.read_json(), values[i:])

    def test_bytes_come_back_as_written(self) -> None:
        writer = self.create("application/octet-stream")
        writer.append(bytes(range(256)), seq="1")
        with self.assertRaises(ds.SeqConflictError):
            writer.append(b"again", seq="1")
        writer.append(b"\r\n", seq="2")
        with self.read(live=False) as response:
            self.assertEqual(response.read_bytes(), bytes(range(256)) + b"\r\n")

    def test_a_long_history_is_read_whole(self) -> None:
        self.create()
        values = [{"n": n, "text": "x" * 2000} for n in range(1500)]
        for start in range(0, len(values), 100):
            httpx.post(
                self.urls[0],
                json=values[start : start + 100],
                headers=AUTHORIZATION,
                timeout=PATIENCE,
            ).raise_for_status()
        with self.read(live=False) as response:
            got = response.read_json()
        self.assertEqual(len(got), len(values))
        self.assertTrue(got == values)

    def test_a_long_poll_gets_each_value_once(self) -> None:
        writer = self.create()
        writer.append(0)
        with self.read(offset="-1", live="long-poll") as response:
            for n, value in enumerate(itertools.islice(response.iter_json(), 20)):
                self.assertEqual(value, n)
                writer.append(n + 1)
        self.assertEqual(n, 19)

    def test_sse_is_resumed_after_its_maximum_age(self) -> None:
        """This client leaves reconnecting to its caller."""
        writer = self.create()
        seen, offset = [], "-1"
        for n in range(3):
            writer.append(n)
            with self.read(offset=offset, live="sse") as response:
                seen += response.iter_json()
                offset = response.offset
        self.assertEqual(seen, [0, 1, 2])

    def test_a_split_character_arrives_whole_over_sse(self) -> None:
        writer = self.create("text/plain")
        text = " 你好\n\nthere"
        writer.append(text.encode()[:5])
        with self.read(offset="-1", live="sse") as response:
            got, offset = "".join(response.iter_text()), response.offset
        writer.append(text.encode()[5:])
        with self.read(offset=offset, live="sse") as response:
            self.assertEqual(got + "".join(response.iter_text()), text)

    def test_an_offset_of_a_deleted_stream_is_gone(self) -> None:
        writer = self.create()
        offset = [writer.append(value) for value in "xyz"][-1].next_offset
        writer.delete()
        with self.assertRaises(ds.StreamNotFoundError):
            self.read(live=False)
        writer = self.create()
        for value in "abcd":
            writer.append(value)
        with self.assertRaises(ds.RetentionGoneError):
            self.read(offset=offset, live=False)
