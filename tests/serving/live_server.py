"""Run `hypnobeat serve` as a user would, on a free loopback port."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace


@contextmanager
def start_server(uploads, *options):
    """Yield the server's URL and process; `uploads` is its folder for temporary files."""
    command = [sys.executable, "-m", "hypnobeat", "serve", "--port", "0", *options]
    environment = os.environ | {"TMPDIR": str(uploads)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            address = re.search(r"(http://\S+)/", process.stdout.readline())
            assert address, "the server did not start"
            yield SimpleNamespace(url=address[1], process=process, uploads=uploads)
        finally:
            process.terminate()
