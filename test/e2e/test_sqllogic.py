"""Plays test/sql/*.test through the CLI, since DuckDB's own runner needs a build of DuckDB.

It knows the part of the dialect that those files use, and fails on anything else.
"""

import pytest

from support.duck import SqlError
from support.paths import ROOT

pytestmark = pytest.mark.both_versions


def records(path):
    """(line number, header, SQL, expected lines) for each block of lines."""
    block = []
    for number, line in enumerate([*path.read_text().splitlines(), ""], start=1):
        if line and not line.startswith("#"):
            block.append(line)
        elif not line and block:
            divider = block.index("----") if "----" in block else len(block)
            yield number - len(block), block[0], "\n".join(block[1:divider]), block[divider + 1 :]
            block = []


def play(db, header, sql, expected):
    match header.split():
        case ["require", "skywatch"]:
            pass
        case ["statement", "ok"]:
            db.sql(sql)
        case ["statement", "error"]:
            assert expected, "an error needs its message"
            assert "\n".join(expected) in db.error(sql)
        case ["query", types]:
            rows = db.rows(f"SELECT COLUMNS(*)::VARCHAR FROM ({sql})")
            assert [
                "\t".join({None: "NULL", "": "(empty)"}.get(cell, cell) for cell in row) for row in rows
            ] == expected
            assert all(len(row) == len(types) for row in rows)
        case _:
            raise AssertionError("the runner does not know this kind of record")


@pytest.mark.parametrize("path", sorted((ROOT / "test/sql").glob("*.test")), ids=lambda path: path.stem)
def test_sqllogic(shell, path):
    db = shell(database=":memory:")
    for line, header, sql, expected in records(path):
        try:
            play(db, header, sql, expected)
        except (AssertionError, SqlError) as error:
            raise AssertionError(f"{path.name}:{line}: {header}\n{sql}\n{error}") from None
