"""The statements with which the command `skywatch` sets a database up."""

import os

from support.paths import ROOT
from support.quoting import quote


def statements(path: object, name: str) -> list[str]:
    """For a DuckDB that was started on the file `path`, and calls it `name`."""
    lines = (ROOT / "sql/startup.sql").read_text().splitlines()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    words = {"path": quote(path), "name": '"' + name.replace('"', '""') + '"', "rows": 16384, "memory": memory // 2}
    return [line.removesuffix(";").format_map(words) for line in lines if line[:1].isupper()]
