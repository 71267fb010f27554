"""The two frontends that python_test.go starts."""

import os
from typing import Any

import httpx

URLS = os.environ["URLS"].split()
ADMIN_KEY = os.environ["ADMIN_KEY"]
AUTHORIZATION = {"Authorization": f"Bearer {ADMIN_KEY}"}
# Seconds. Only a hang lasts so long, even on a busy machine.
PATIENCE = 50


def call(method: str, url: str, body: Any = None) -> Any:
    """Send JSON with the admin key, and return the answer's."""
    response = httpx.request(
        method, url, json=body, headers=AUTHORIZATION, timeout=PATIENCE
    )
    return response.raise_for_status().json()
