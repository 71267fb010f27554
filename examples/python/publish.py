"""Publish the events on standard input, one JSON object a line.

Usage: MILLRACE_KEY=... python publish.py URL STREAM < events.jsonl
"""

import json
import os
import sys
from itertools import islice

from millrace_events import ApiError, Stream

BATCH_SIZE = 100


def main(url: str, name: str) -> None:
    stream = Stream(url, os.environ.get("MILLRACE_KEY", ""), name)
    events = (json.loads(line) for line in sys.stdin.buffer if line.strip())
    while batch := list(islice(events, BATCH_SIZE)):
        for accepted in stream.publish(batch)["events"]:
            print(accepted["event_id"])


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        main(sys.argv[1], sys.argv[2])
    except ApiError as error:
        sys.exit(str(error))
