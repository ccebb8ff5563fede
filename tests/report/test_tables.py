import subprocess
import sys

import pytest
from report.runs import certified, loop, mixed, run, scalar

from ncs_sim.report.pooling import MOST_ROWS
from ncs_sim.report.run.answer import run_findings
from ncs_sim.report.run.tables import brief_tables, detailed_tables
from ncs_sim.report.tables import ratio


def run_tables(summary):
    return [*brief_tables(summary), *detailed_tables(summary)]


def tables_of(summary):
    return {table.title.split(",")[0]: table for table in run_tables(summary)}


def row(table, number):
    return dict(zip(table.columns, table.rows[number], strict=True))


def test_a_run_shows_every_part_with_units():
    tables = tables_of(mixed().summary())
    names = ["Loops", "Network", "Traffic", "Processors", "Loops: sampling", "Loops: control"]
    assert list(tables) == [*names, "Channel: can"]
    assert row(tables["Loops: sampling"], 2)["mean interval"] == "100 ms"
    assert row(tables["Traffic"], 0)["sent"] == "25"
    assert "lost" in tables["Channel: can"].notes[0]


def test_a_known_load_and_delay_are_shown():
    # 10 frames a second of 1000 bits on 100 kbit/s.
    source = {"name": "a", "kind": "periodic", "period": 0.1, "bytes": 125}
    result = run(network={"kind": "fifo", "bit_rate": 1e5}, traffic=[source])
    _, traffic, channel = run_tables(result.summary())
    values = {cells[0]: cells[1] for cells in channel.rows}
    assert (values["load"], values["throughput"]) == ("10.0 %", "10 kbit/s")
    assert row(traffic, 0)["max delay"] == "10 ms"


def test_many_copies_are_pooled_and_the_worst_is_named():
    fifo = {"kind": "fifo", "bit_rate": 1e6}
    result = run(loop("arm", count=30), loop("bad", pole=4000, count=2), loop("x-1"), network=fifo)
    tables = tables_of(result.summary())
    timing, control = tables["Loops: sampling"], tables["Loops: control"]
    assert [cells[0] for cells in timing.rows] == [
        "arm ×30",
        "↳ arm-30",
        "bad ×2",
        "↳ bad-2",
        "x-1",
    ]
    assert row(timing, 0)["samples"] == "300"
    assert row(timing, 0)["max delay"] == row(timing, 1)["max delay"]
    assert (row(control, 2)["status"], row(control, 2)["cost"]) == ("diverged", "–")
    assert any("bad-1: diverged at" in note and "bad-2" in note for note in tables["Loops"].notes)


def crowd():
    summary = certified().summary()
    entry = summary["loops"][0]
    summary["loops"] = [{**entry, "name": f"{'long name ' * 9}{k}"} for k in range(200)]
    broken = {"status": "violated", "worst_ratio": 1.5, "reason": "3 packet(s) were lost"}
    summary["loops"][150] |= {"name": "culprit", "guarantee": broken}
    return summary


def test_one_bad_loop_among_many_different_ones_is_seen():
    control = tables_of(crowd())["Loops: control"]
    assert len(control.rows) == MOST_ROWS + 1
    assert (row(control, 0)["loop"], row(control, 0)["guarantee"]) == ("culprit", "violated")
    assert "culprit: bound violated: 3 packet(s) were lost." in tables_of(crowd())["Loops"].notes


@pytest.mark.parametrize("make", [crowd, lambda: mixed().summary()])
def test_tables_fit_a_terminal(make):
    for table in run_tables(make()):
        widths = [max(map(len, cells)) for cells in zip(table.columns, *table.rows, strict=True)]
        assert sum(widths) + 3 * len(widths) <= 100


def test_even_two_copies_are_pooled_at_a_glance():
    names = [cells[0] for cells in tables_of(mixed().summary())["Loops"].rows]
    assert names[0] == "arm ×2" and names[1].startswith("↳ arm-") and names[2:] == ["tank"]


def test_the_answer_gives_the_cost_the_load_and_what_is_proved():
    # x' = −1 for one period takes x from 1 to 0, which costs 1/3. Two frames take 2 × 32 ms.
    once = scalar("a", {"kind": "periodic", "period": 1})
    assert run_findings(run(once, duration=1)).answer[0].endswith("1 sample and a cost of 0.3333.")
    _, load, proof = run_findings(
        run(once, duration=1, network={"kind": "fifo", "bit_rate": 1000})
    ).answer
    assert "6.4 %" in load and "64 ms" in load and proof.startswith("Nothing was proved")
    assert "certified for this run" in run_findings(certified()).answer[2]


def test_the_answer_names_the_first_loop_that_stopped():
    result = run(loop("fine"), loop("late", pole=4000), loop("early", pole=9000))
    assert run_findings(result).answer[0].startswith("Only 1 of 3 loops ran to the end: early ")


def test_a_ratio_is_not_rounded_onto_1():
    assert [ratio(x) for x in (1.00002, 0.99998, 0.97123)] == ["1.00002", "0.99998", "0.9712"]


def test_tables_and_storage_import_nothing_heavy():
    code = "import sys, ncs_sim.storage.run; print({'pandas', 'matplotlib'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
