"""Sends what the CloudEvents SDK writes, and has it read what comes back."""

import json
import unittest
from datetime import datetime, timezone
from typing import Any

import httpx
from cloudevents.core.bindings import http
from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent

from frontends import AUTHORIZATION, PATIENCE, URLS, call

DATA = [
    ("application/json", {"total": 10**30, "name": "é"}),
    ("text/plain", "你好\n"),
    ("application/octet-stream", bytes(range(256))),
    ("application/json", None),
]


def as_batch(events: list[CloudEvent]) -> http.HTTPMessage:
    """The SDK has no batch mode, which is an array of its structured events."""
    body = b"[" + b",".join(JSONFormat().write(event) for event in events) + b"]"
    return http.HTTPMessage(
        {"content-type": "application/cloudevents-batch+json"}, body
    )


def send(url: str, message: http.HTTPMessage) -> httpx.Response:
    return httpx.post(
        f"{url}/v1/events",
        content=message.body,
        headers={**message.headers, **AUTHORIZATION},
        timeout=PATIENCE,
    )


class CloudEvents(unittest.TestCase):
    def events(self, **more: Any) -> list[CloudEvent]:
        attributes = {
            "source": f"/python/{self._testMethodName}",
            "type": "com.example.Order-Placed",
            "subject": 'für "you", 100%',
            "time": datetime(2026, 1, 2, 3, 4, 5, 678901, timezone.utc),
            "dataschema": "urn:example:order",
            "tenant": "seven",
            **more,
        }
        return [
            CloudEvent({**attributes, "id": str(n), "datacontenttype": kind}, data)
            for n, (kind, data) in enumerate(DATA)
        ]

    def accept(self, url: str, message: http.HTTPMessage) -> Any:
        response = send(url, message)
        self.assertEqual(response.status_code, 202, response.text)
        return response.json()

    def assert_stored(self, event_id: str, sent: CloudEvent) -> None:
        found = call("GET", f"{URLS[1]}/v1/events/{event_id}")
        got = JSONFormat().read(CloudEvent, json.dumps(found["cloudevent"]))
        self.assertEqual(got.get_attributes(), sent.get_attributes())
        self.assertEqual(got.get_data(), sent.get_data())

    def test_structured(self) -> None:
        for event in self.events(priority=3, urgent=True):
            answer = self.accept(URLS[0], http.to_structured_event(event))
            self.assert_stored(answer["event_id"], event)

    def test_binary(self) -> None:
        for event in self.events():
            answer = self.accept(URLS[0], http.to_binary_event(event))
            self.assert_stored(answer["event_id"], event)

    def test_batch(self) -> None:
        events = self.events()
        ids = self.accept(URLS[0], as_batch(events))["event_ids"]
        for event_id, event in zip(ids, events, strict=True):
            self.assert_stored(event_id, event)

    def test_a_repeat_in_any_mode_is_stored_once(self) -> None:
        events = self.events()
        ids = self.accept(URLS[0], as_batch(events))["event_ids"]
        for encode in (http.to_structured_event, http.to_binary_event):
            repeats = [self.accept(URLS[1], encode(e))["event_id"] for e in events]
            self.assertEqual(repeats, ids)
        other = http.to_binary_event(self.events(subject="other")[0])
        self.assertEqual(send(URLS[1], other).status_code, 409)
