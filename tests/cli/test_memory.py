"""Running out of memory is one message, whichever library meets it."""

from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest

from korotkoff.errors import KorotkoffError, within_memory

TOO_MANY = 2**58  # bytes, more than any machine can address


def in_numpy(*_, **__):
    np.empty(TOO_MANY, np.uint8)


def in_torch():
    torch = pytest.importorskip("torch")
    torch.empty(TOO_MANY, dtype=torch.uint8)


def in_a_worker():
    raise BrokenProcessPool


@pytest.mark.parametrize("exhaust", [in_numpy, in_torch, in_a_worker])
def test_each_way_of_running_out_is_named(exhaust):
    with pytest.raises(KorotkoffError, match="memory ran out"), within_memory():
        exhaust()


def test_another_fault_is_not_taken_for_it():
    with pytest.raises(RuntimeError), within_memory():
        raise RuntimeError("shapes differ")


def test_a_command_names_the_file_and_goes_on_to_the_next(cli, monkeypatch):
    monkeypatch.setattr("korotkoff.cli.inputs.Input.read", in_numpy)
    outcome = cli("beats", "a.csv", "b.csv", "--json")
    assert outcome.status == 2
    assert [line["error"][:25] for line in outcome.json] == [f"{n}.csv: the memory ran out" for n in "ab"]


def test_a_command_with_no_recordings_says_so_too(cli, monkeypatch):
    monkeypatch.setattr("korotkoff.qkd.circulation.run_circulation", in_numpy)
    outcome = cli("qkd-model")
    assert outcome.status == 2 and outcome.stderr.startswith("error: the memory ran out.")
