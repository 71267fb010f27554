"""Runs examples/python against the servers that test/e2e/python_test.go starts."""

import json
import os
import subprocess
import sys
import time
import unittest
from typing import Any

import requests

from millrace_events import ApiError, Stream, backoff

URLS = os.environ["URLS"].split()
ADMIN_KEY = os.environ["ADMIN_KEY"]
EVENT = {"type": "order.placed", "data": {}}


def manage(method: str, path: str, body: Any = None) -> requests.Response:
    headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
    response = requests.request(
        method, URLS[0] + path, json=body, headers=headers, timeout=60
    )
    response.raise_for_status()
    return response


def create(stream: str) -> str:
    """Create a stream, and return a key for it."""
    manage("POST", "/v2/streams", {"name": stream})
    rights = {"permissions": ["stream:publish", "stream:consume"], "streams": [stream]}
    return manage("POST", "/v2/keys", rights).json()["key"]


def run(script: str, url: str, stream: str, key: str, stdin: str = "") -> list[str]:
    command = [sys.executable, "-m", script, url, stream]
    env = {**os.environ, "MILLRACE_KEY": key}
    output = subprocess.check_output(command, input=stdin, env=env, text=True)
    return output.splitlines()


class Examples(unittest.TestCase):
    def test_what_is_published_is_replayed_across_pages(self) -> None:
        key = create("shop/orders")
        data = [{"n": 10**30 + n} for n in range(1234)]
        lines = "\n".join(json.dumps({**EVENT, "data": d}) for d in data)
        ids = run("publish", URLS[0], "shop/orders", key, lines)
        events = [json.loads(e) for e in run("replay", URLS[-1], "shop/orders", key)]
        self.assertEqual([e["data"] for e in events], data)
        self.assertEqual([e["event_id"] for e in events], ids)

    def test_a_limited_publisher_backs_off_and_loses_nothing(self) -> None:
        limit = "/v2/limits/streams/limited"
        manage("PUT", limit, {"publish": {"requests_per_minute": 2}})
        waits: list[float] = []

        # Lifting the limit stands in for waiting until the minute is over.
        def sleep(seconds: float) -> None:
            if not waits:
                manage("DELETE", limit)
            waits.append(seconds)
            time.sleep(0.1)

        stream = Stream(URLS[-1], create("limited"), "limited", 600, sleep)
        sent, deadline = 0, time.monotonic() + 50
        while not waits:
            self.assertLess(time.monotonic(), deadline, "no 429 came")
            stream.publish([{**EVENT, "data": {"n": sent}}])
            sent += 1
        self.assertTrue(all(1 <= wait < 61 for wait in waits), waits)
        self.assertEqual([e["data"]["n"] for e in stream.read()], list(range(sent)))

    def test_a_refusal_is_not_retried(self) -> None:
        stream = Stream(URLS[0], create("strict"), "strict", sleep=self.fail)
        with self.assertRaisesRegex(ApiError, "400 .*VALIDATION_FAILED"):
            stream.publish([{**EVENT, "type": "Order"}])

    def test_backoff_obeys_the_server_or_doubles(self) -> None:
        self.assertEqual(int(backoff(5, "7")), 7)
        waits = [int(backoff(n, None)) for n in range(1, 9)]
        self.assertEqual(waits, [1, 2, 4, 8, 16, 32, 60, 60])
