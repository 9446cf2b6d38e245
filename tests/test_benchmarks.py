"""The benchmark of shortcuts edits the source by its text, so it must follow any change to that."""

import pytest

from benchmarks.shortcuts import SHORTCUTS
from tests.support import ROOT


@pytest.mark.parametrize("shortcut", SHORTCUTS, ids=lambda shortcut: shortcut.name)
def test_each_shortcut_can_still_be_turned_off(shortcut):
    source = (ROOT / "ratefit" / shortcut.file).read_text()
    assert source.count(shortcut.text) == 1
    compile(source.replace(shortcut.text, shortcut.replacement), shortcut.file, "exec")
