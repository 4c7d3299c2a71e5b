import sys
from types import ModuleType

import pytest

from abm.experiments.execution import progress


@pytest.mark.parametrize(("shown", "said"), [(None, "3 of 9 runs\n"), (False, "")])
def test_a_notebook_without_widgets_gets_lines_in_place_of_a_bar(shown, said, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    monkeypatch.setattr(progress, "find_spec", lambda name: None)
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    with progress.progress_bar("runs", 0, 9, shown) as advance:
        advance(3)
    assert capsys.readouterr().err == said
