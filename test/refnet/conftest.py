"""Bluesky's own PLC, PDS, AppView and Ozone, started once per run and seeded by scenario.mjs.

Tests of other people's servers take their DIDs from the simulated network instead, which starts at once.
"""

import os
from contextlib import ExitStack

import pytest

from support.arroba import Arroba
from support.author import Author
from support.duck import Shell
from support.internet import Internet
from support.namespace import why_unavailable
from support.paths import DUCKDB_VERSIONS, duckdb_cli
from support.refnet import reference_services
from support.simnet import Network


def pytest_collection_modifyitems(items):
    """Tests that add labels run last, since the others compare against the whole scenario."""
    order = ["test_scenario.py", "test_ozone.py", "test_writers.py"]
    items.sort(key=lambda item: order.index(item.path.name) if item.path.name in order else len(order))


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    with reference_services(tmp_path_factory.mktemp("refnet")) as services:
        yield services


@pytest.fixture(scope="session", params=DUCKDB_VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def shell(version, reference, tmp_path):
    """Opens a CLI in the test's folder. The arguments are environment variables."""
    with ExitStack() as opened:
        yield lambda **settings: opened.enter_context(Shell(version, tmp_path, reference.settings() | settings))


@pytest.fixture
def author(reference):
    return Author(reference)


@pytest.fixture
def net():
    with Network() as network:
        yield network


@pytest.fixture
def simulated_shell(version, net, tmp_path):
    """Like `shell`, on the simulated network."""
    with ExitStack() as opened:
        yield lambda **settings: opened.enter_context(Shell(version, tmp_path, net.settings() | settings))


@pytest.fixture(scope="module")
def arroba(tmp_path_factory):
    with Arroba(tmp_path_factory.mktemp("arroba")) as server:
        yield server


@pytest.fixture
def internet(tmp_path):
    if reason := why_unavailable():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    with Internet(tmp_path / "internet") as network:
        yield network


@pytest.fixture
def public_shell(version, net, internet, tmp_path):
    """Like `shell`, inside the namespace of `internet`, with the simulated PLC at plc.refnet."""
    defaults = internet.settings(internet.host("plc.refnet", net.plc))
    launcher = internet.namespace.launcher(duckdb_cli(version))
    with ExitStack() as opened:
        yield lambda database="test.duckdb", **settings: opened.enter_context(
            Shell(version, tmp_path, defaults | settings, database, executable=launcher)
        )
