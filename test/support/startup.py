"""The statements with which `make run` and the container set a database up."""

from support.paths import ROOT
from support.quoting import quote


def statements(path: object, name: str) -> list[str]:
    """For a DuckDB that was started on the file `path`, and calls it `name`."""
    lines = (ROOT / "scripts/entry/startup.sql").read_text().splitlines()
    words = {"path": quote(path), "name": '"' + name.replace('"', '""') + '"'}
    return [line.removesuffix(";").format_map(words) for line in lines if line[:1].isupper()]
