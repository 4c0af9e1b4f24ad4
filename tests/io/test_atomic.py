"""Replacing a file that another job has open, as Windows reports it."""

import os

import pytest

from korotkoff.errors import KorotkoffError
from korotkoff.io import output


@pytest.fixture
def held_open(tmp_path, monkeypatch):
    """A file that cannot be replaced until `seconds` have been waited."""

    def hold(seconds):
        waits, replace = [], os.replace

        def refusing(source, target):
            if sum(waits) < seconds:
                raise PermissionError(13, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(output.time, "sleep", waits.append)
        monkeypatch.setattr(os, "replace", refusing)
        (tmp_path / "a.csv").write_text("old")
        return tmp_path / "a.csv"

    return hold


def test_waits_for_another_job_to_close_the_file(held_open):
    path = held_open(seconds=2)
    output.write_atomic(path, "new")
    assert [file.read_text() for file in path.parent.iterdir()] == ["new"]


def test_a_file_that_stays_open_is_kept_and_the_cause_named(held_open):
    path = held_open(seconds=60)
    with pytest.raises(KorotkoffError, match="open in another program"):
        output.write_atomic(path, "new")
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
