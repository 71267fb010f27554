"""Print all of a stream's events, one JSON object a line.

Usage: MILLRACE_KEY=... python replay.py URL STREAM
"""

import json
import os
import sys

from millrace_events import ApiError, Stream


def main(url: str, name: str) -> None:
    for event in Stream(url, os.environ.get("MILLRACE_KEY", ""), name).read():
        print(json.dumps(event))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        main(sys.argv[1], sys.argv[2])
    except ApiError as error:
        sys.exit(str(error))
