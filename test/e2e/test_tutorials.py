"""Types the README's and the tutorials' SQL at the demo's prompt, and compares what comes back with what they show."""

import re

import pytest

from support import manual
from support.duck import environment
from support.paths import COMMAND, EXTENSION, duckdb_cli
from support.terminal import Terminal

DONE = "-- done --"
# The escape keeps the echo of this line from being taken for its output.
PRINT_DONE = r'.print "--\040done --"'


def wait_for_prompt(terminal):
    """DuckDB asks for the terminal's background colour, and would wait five seconds for an answer."""
    if terminal.wait_for(r"\x1b\[c|Try:")[0] != "Try:":
        terminal.type("\x1b]11;rgb:0000/0000/0000\x07\x1b[?62c")
    terminal.wait_for("Try:(.|\n)*demo D")


@pytest.fixture
def demo(version, net, tmp_path):
    """The demo ignores the network's settings. They are there so that no default could name a public host."""
    programs = {"SKYWATCH_DUCKDB": duckdb_cli(version), "SKYWATCH_EXTENSION": EXTENSION}
    settings = net.settings() | programs | {"TERM": "dumb", "TMPDIR": tmp_path}
    with Terminal([COMMAND, "demo"], cwd=tmp_path, env=environment(tmp_path, settings)) as terminal:
        wait_for_prompt(terminal)
        yield terminal
        terminal.type(".quit\n")
        terminal.wait_for_exit()


def answer(terminal, sql):
    """All that the screen shows for it."""
    terminal.type(f"{sql}{PRINT_DONE}\n")
    terminal.wait_for(DONE)
    return terminal.text()


def cells(screen):
    """The headings, types and values of each table, whatever the widths of its columns."""
    return [[cell.strip() for cell in row.split("│")] for row in re.findall(r"│(.*)│", screen)]


@pytest.mark.parametrize("page", manual.DEMO_PAGES)
def test_it_gives_what_the_page_shows(demo, page):
    steps = manual.steps(manual.read(page))
    assert any(shown for _, shown in steps)

    for sql, shown in steps:
        screen = answer(demo, sql)
        assert not re.search(r"\w Error: ", screen), screen
        if shown:
            assert cells(screen)[-len(cells(shown)) :] == cells(shown), screen
