"""A program that was written for a release keeps working. support/interface.py recorded each one's interface."""

import json

import pytest

from support.interface import interface_of
from support.paths import ROOT


@pytest.mark.only_version("1.5.6")
@pytest.mark.parametrize("release", sorted(file.name for file in (ROOT / "test/fixtures").glob("interface-*.json")))
def test_every_argument_and_setting_stays_and_every_column_keeps_its_place(db, release):
    present = interface_of(db)
    for name, released in json.loads((ROOT / "test/fixtures" / release).read_text()).items():
        if name == "settings" or name.startswith("arguments"):
            assert set(released) <= set(present[name]), name
        else:
            assert present[name][: len(released)] == released, name
