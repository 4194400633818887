"""The statements with which `make run` and the container open a database."""

from pathlib import Path

from support.paths import ROOT
from support.quoting import quote


def statements(database: Path) -> list[str]:
    """For a DuckDB that was started on no file."""
    lines = (ROOT / "scripts/entry/startup.sql").read_text().splitlines()
    return [line.removesuffix(";").replace("{database}", quote(database)) for line in lines if line[:1].isupper()]
