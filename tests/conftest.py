import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from korotkoff.cli import app
from korotkoff.errors import KorotkoffError

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def messages_with_flags():
    """Messages are checked as a command words them. test_python_use.py checks their wording in Python."""
    in_python = KorotkoffError.__str__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(KorotkoffError, "__str__", lambda error: error.with_flags)
        yield in_python


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("KOROTKOFF_DATA")
    if not folder:
        pytest.skip("KOROTKOFF_DATA is not set, so the real recordings are not available")
    return Path(folder).resolve()


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return [json.loads(line) for line in self.stdout.splitlines()]


@pytest.fixture(scope="session")
def cli(messages_with_flags):
    """Run a `korotkoff` command in this process. A traceback fails the test."""

    def run(*arguments):
        with pytest.MonkeyPatch.context() as patch:  # a command must choose its own wording
            patch.setattr(KorotkoffError, "__str__", messages_with_flags)
            result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return run
