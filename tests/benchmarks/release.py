"""Run a timed script on this checkout and on release 0.2.0."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT, RELEASE = Path(__file__).parents[2], "3435da4"


@contextmanager
def unpacked_release():
    """Its folder, or None in a clone that lacks it."""
    archive = subprocess.run(["git", "archive", RELEASE, "skmort"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield folder


def run_script(name, package, *arguments):
    command = [sys.executable, "-P", Path(__file__).with_name(name), *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(package)}))
