"""Small recordings to label, and `korotkoff label` run in this process."""

import threading
from contextlib import contextmanager
from unittest.mock import patch

import httpx
import numpy as np
from constructed import RATE_HZ, deflation

from korotkoff.labelling.server import LabelServer

TOP_MMHG, FALL = 150, 4.0
WEB = httpx.Client(trust_env=False, verify=False, timeout=120)  # plain HTTP: loading certificates is slow


def short_deflation(**changes):
    """Its beats peak 0.5 s after the start and then once a second, at 148, 144, ... mmHg."""
    return deflation(
        **{"top": TOP_MMHG, "bottom": 60, "fall": FALL, "bpm": 60, "sbp": 126, "dbp": 82} | changes
    )


def save(path, *recordings):
    """End to end, as bare columns with the cuff in tens of mmHg, so that the options must carry over."""
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = [np.column_stack([one.sound.samples, one.cuff.samples / 10]) for one in recordings]
    np.save(path, np.concatenate(columns))


OPTIONS = ("--sound", 1, "--cuff", 2, "--cuff-scale", 10, "--rate", RATE_HZ)


@contextmanager
def labelling(cli, *arguments):
    """Run the command up to its serving, and give the address, for as long as the block lasts."""
    servers = []
    with patch.object(LabelServer, "run", lambda server: servers.append(server)):
        outcome = cli("label", *arguments, "--no-browser")
    assert outcome.status == 0, outcome.stderr
    thread = threading.Thread(target=servers[0].run)
    thread.start()
    try:
        yield outcome.stdout.strip()
    finally:
        servers[0].stop()
        thread.join()


def tasks(address):
    """By name, once all are read."""
    while waiting := [x for x in WEB.get(f"{address}tasks").json()["tasks"] if not x["examined"]]:
        WEB.get(f"{address}tasks/{waiting[0]['id']}")
    listed = WEB.get(f"{address}tasks").json()["tasks"]
    return {task["name"]: task | {"url": f"{address}tasks/{task['id']}"} for task in listed}


def mark(url, subject="", tab="tab", serial=1, revision=None, **marks):
    revision = WEB.get(url).json()["revision"] if revision is None else revision
    return WEB.put(
        url, json={"marks": marks, "subject": subject, "revision": revision, "tab": tab, "serial": serial}
    )


def command(source, out, observer="one"):
    return (source, *OPTIONS, "--observer", observer, "--out", out)
