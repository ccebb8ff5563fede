"""Labels, answers, intervals and exported tables."""

import matplotlib.pyplot as plt
import pytest
from markdown import markdown
from studies.rigs import Slowing, integrator, scenario

from ncs_sim import ScenarioError, compare
from ncs_sim.report.markup import as_latex, as_markdown
from ncs_sim.report.study.cells import plus_minus
from ncs_sim.report.study.marks import estimates
from ncs_sim.report.study.outputs import study_findings
from ncs_sim.report.tables import Table
from ncs_sim.studies.mechanisms import read_mechanisms


def labels(*triggers):
    return [(each.label, each.short_label) for each in read_mechanisms(triggers, scenario())]


def test_a_label_is_the_users_or_shows_what_differs():
    named = Slowing()
    named.label = "mine"
    assert labels(named, {"kind": "etc-delta", "label": "δ"}) == [("mine", "mine"), ("δ", "δ")]
    assert [whole for whole, _ in labels(Slowing(), Slowing())] == ["Slowing #1", "Slowing #2"]
    in_the_file = scenario(integrator(trigger={"period": 1, "label": "slow"}))
    mechanisms = read_mechanisms(["periodic", "etc-delta"], in_the_file)
    assert [each.label for each in mechanisms] == ["slow", "etc-delta"]
    with pytest.raises(ScenarioError, match="is no label"):
        labels({"kind": "periodic", "label": 3})


def test_the_legend_and_the_tables_keep_the_one_value_that_differs():
    shared = {"kind": "etc-relative", "min_interval": 0.01, "max_interval": 0.75}
    study = compare(scenario(), [shared | {"sigma": sigma} for sigma in (0.11, 0.37)], seeds=1)
    figure = study.plot()
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    plt.close(figure)
    assert legend[:2] == ["etc-relative (sigma=0.11)", "etc-relative (sigma=0.37)"]
    assert "etc-relative (sigma=0.37) &" in study.to_latex()
    assert "| etc-relative (sigma=0.37) |" in study.to_markdown()


def test_a_comparison_begins_with_the_saving_and_its_price():
    class Half:
        def next_interval(self, time, state):
            return 1.0

    # Periods of 0.5 s and 1 s cost 7/18 and 1/3.
    base = scenario(integrator(trigger={"period": 0.5}), duration=20)
    saving, price = study_findings(compare(base, ["periodic", Half()], seeds=1)).answer
    assert "50 % fewer samples" in saving and f"{18 / 21:.3g} times its cost" in saving
    assert price.endswith("not clearly different for Half (1 times).")


def test_intervals_stay_in_the_range_of_their_metric():
    point = {"cost": {"mean": 2.0, "ci": 5.0}, "loss": {"mean": 0.9, "ci": 0.3}}
    assert plus_minus(point, "cost") == "2 [0, 7]"
    assert plus_minus(point, "loss", "%") == "90 [60, 100] %"
    assert estimates([point], "cost")[1].tolist() == [[2], [5]]
    assert estimates([point], "loss")[1][:, 0] == pytest.approx([30, 10])


NAMES = ["a|b", "<b>x</b>", "*y* _z_", "[l](u)", r"\input{f}", "50% & $#^~", "θ_1", "a\nb"]
TABLE = Table("t_1", ["name", "cost"], [[name, "1.0 ± 0.1"] for name in NAMES], ["A note, 95 %."])


def test_markdown_shows_every_name_as_it_is():
    from xml.etree import ElementTree

    page = ElementTree.fromstring(f"<p>{markdown(as_markdown([TABLE]), extensions=['tables'])}</p>")
    cells = [row[0] for row in page.findall(".//tbody/tr")]
    # This parser keeps the backslash before the two signs that only other dialects give a meaning.
    found = [cell.text.replace(r"\$", "$").replace(r"\~", "~") for cell in cells]
    assert found == [*NAMES[:-1], "a b"] and not any(len(cell) for cell in cells)


def test_latex_has_no_live_sign_from_a_name():
    rows = as_latex([TABLE]).split("\\midrule\n")[1].splitlines()[: len(NAMES)]
    assert {row.split(" & ")[-1] for row in rows} == {r"1.0 $\pm$ 0.1 \\"}
    assert [row.rsplit(" & ", 1)[0] for row in rows][3:7] == [
        "{[}l](u)",
        r"\textbackslash{}input\{f\}",
        r"50\% \& \$\#\textasciicircum{}\textasciitilde{}",
        r"$\theta$\_1",
    ]
    assert r"\caption{t\_1. A note, 95 \%.}" in as_latex([TABLE])
