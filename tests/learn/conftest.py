import multiprocessing
import socket
from multiprocessing import forkserver

import pytest


@pytest.fixture(scope="session")
def server():
    """Forks children that have imported Lightning and nothing more. Each would take ten seconds to spawn."""
    multiprocessing.set_forkserver_preload(
        ["korotkoff.learn.train", "korotkoff.learn.entry", "korotkoff.cli"]
    )
    with socket.socket() as probe, pytest.MonkeyPatch.context() as patch:
        probe.bind(("127.0.0.1", 0))
        patch.setenv("MASTER_PORT", str(probe.getsockname()[1]))  # for DDP: children get this environment
        probe.close()
        forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


@pytest.fixture
def quick_spawn(server, monkeypatch):
    """As with spawning, a child gets its work by pickle and shares nothing with its parent."""
    monkeypatch.setitem(multiprocessing.context._concrete_contexts, "spawn", server)
    return server
