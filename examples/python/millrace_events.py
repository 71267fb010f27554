"""A small client of the Event Streams API: safe retries, backoff and paging."""

import random
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from urllib.parse import quote

import requests

Json = dict[str, Any]

RETRIED_STATUSES = {429, 500, 502, 503, 504}
TIMEOUT_SECONDS = 60  # longer than the longest wait_timeout_ms


class ApiError(Exception):
    """A refusal, or a failure that outlasted the retries."""

    def __init__(self, response: requests.Response) -> None:
        super().__init__(f"{response.status_code} {response.text.strip()}")
        self.response = response


def backoff(failures: int, retry_after: str | None) -> float:
    """Seconds to wait: Retry-After, or else 1, 2, 4 up to 60; plus jitter."""
    seconds = int(retry_after) if retry_after else min(2 ** (failures - 1), 60)
    return seconds + random.random()


class Stream:
    """One stream, named by its name or its id."""

    def __init__(
        self,
        url: str,
        key: str,
        stream: str,
        attempts: int = 8,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._url = f"{url}/v2/streams/{quote(stream, safe='')}/events"
        self._attempts = attempts
        self._sleep = sleep
        self._session = requests.Session()
        if key:
            self._session.headers["Authorization"] = f"Bearer {key}"

    def publish(self, events: Sequence[Json]) -> Json:
        """Store up to 1,000 events. All attempts share a key, so none is doubled."""
        headers = {"X-Idempotency-Key": str(uuid.uuid4())}
        return self._send("POST", json={"events": events}, headers=headers)

    def read(self, start_sequence: int = 0, limit: int = 500) -> Iterator[Json]:
        """Yield the events from a sequence number up to the tail, page by page."""
        start: Json = {"start_sequence": start_sequence}
        while True:
            page = self._send("GET", params={**start, "limit": limit})
            yield from page["events"]
            if not page["pagination"]["has_more"]:
                return
            start = {"cursor": page["pagination"]["next_cursor"]}

    def _send(self, method: str, **arguments: Any) -> Json:
        failures = 0
        while True:
            failures += 1
            retry_after = None
            try:
                response = self._session.request(
                    method, self._url, timeout=TIMEOUT_SECONDS, **arguments
                )
            except (requests.ConnectionError, requests.Timeout):
                if failures == self._attempts:
                    raise
            else:
                if response.ok:
                    body: Json = response.json()
                    return body
                final = response.status_code not in RETRIED_STATUSES
                if final or failures == self._attempts:
                    raise ApiError(response)
                retry_after = response.headers.get("Retry-After")
            self._sleep(backoff(failures, retry_after))
