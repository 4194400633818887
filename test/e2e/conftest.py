import textwrap
from contextlib import ExitStack

import pytest

from support.duck import Shell, run_python
from support.paths import DUCKDB_VERSIONS
from support.simnet import Network


@pytest.fixture(params=DUCKDB_VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def net():
    with Network() as network:
        yield network


@pytest.fixture
def labeler(net):
    return net.labeler()


@pytest.fixture
def shell(version, net, tmp_path):
    """Opens a CLI in the test's folder, on the simulated network. Upper-case arguments are environment variables."""
    with ExitStack() as opened:

        def open_shell(**arguments):
            settings = {name: arguments.pop(name) for name in list(arguments) if name.isupper()}
            return opened.enter_context(Shell(version, tmp_path, net.settings() | settings, **arguments))

        yield open_shell


@pytest.fixture
def db(shell):
    return shell()


@pytest.fixture
def python(version, net, tmp_path):
    return lambda script, **settings: run_python(version, tmp_path, net.settings() | settings, textwrap.dedent(script))
