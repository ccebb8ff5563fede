"""docs/architecture.md stays true of the code."""

import inspect
import re

import pytest
from builders import INTEGRATOR
from manual import ROOT

import ncs_sim
from ncs_sim.engine.scheduler import Scheduler
from ncs_sim.triggers import kinds

PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_every_file_that_it_names_exists():
    names = re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", PAGE)
    assert len(names) > 30
    assert [name for name in names if not (ROOT / "ncs_sim" / name).exists()] == []


def test_it_quotes_the_scheduler_as_it_is():
    quoted = re.findall(r"^   (\w.*  # \w+)$", PAGE, re.M)
    lines = [line.strip() for line in inspect.getsource(Scheduler.process).splitlines()]
    assert len(quoted) == 5 and [line for line in lines if line in quoted] == quoted


def test_its_trigger_runs_once_it_is_listed(monkeypatch):
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    monkeypatch.setattr(kinds, "TRIGGERS", (*kinds.TRIGGERS, names["StcDoubling"]))
    trigger = names["StcDoubling"](first=0.1)
    # The field's validator was built at import, so the new kind is put in behind it.
    loop = ncs_sim.Loop(**INTEGRATOR, trigger="periodic").model_copy(update={"trigger": trigger})
    result = ncs_sim.simulate(ncs_sim.Scenario(duration=1, loops=[loop]))
    assert result.loops["loop"].sample_times == pytest.approx([0, 0.1, 0.3, 0.7])
