"""What the figures draw is read back from them and compared with the run."""

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nbclient import NotebookClient
from report.runs import certified, loop, mixed, run

from ncs_sim import ScenarioError
from ncs_sim.report.run.curves import visible
from ncs_sim.report.run.figures import every_drawing
from ncs_sim.report.style import BLUE, ORANGE, PINK, RED, figure_bytes

FIFO = {"kind": "fifo", "bit_rate": 64_000}


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def bars(axes, color):
    """(row, start, end) of each bar of that colour."""
    return sorted(
        (round(path.vertices[:4, 1].mean()), path.vertices[:, 0].min(), path.vertices[:, 0].max())
        for layer in axes.collections
        if matplotlib.colors.same_color(layer.get_facecolor()[0], color)
        for path in layer.get_paths()
    )


def test_states_are_the_runs_own_with_a_panel_for_each_signal():
    figure = mixed().plot("states")
    assert [axes.get_ylabel() for axes in figure.axes] == ["state x1", "state x2", "state level"]
    tank = mixed().loops["tank"]
    np.testing.assert_array_equal(figure.axes[2].lines[0].get_data(), [tank.time, tank.states[0]])
    assert plt.get_fignums() == [figure.number]


def test_loops_and_times_can_be_chosen():
    figure = mixed().plot("States", loops="arm", start="100 ms", stop=0.2)
    assert [len(axes.lines) for axes in figure.axes] == [2, 2]
    assert figure.axes[0].get_xlim() == (0.1, 0.2)
    assert len(mixed().plot("inputs", loops=["arm-2"]).axes[0].lines) == 1


def test_a_held_input_is_drawn_as_steps():
    time, value = mixed().plot("inputs", loops="tank").axes[0].lines[0].get_data()
    assert np.diff(value).any()
    assert not (np.diff(time) * np.diff(value)).any()


def test_intervals_are_in_the_unit_on_the_axis():
    axes = run(loop("a", period=0.02)).plot("intervals").axes[0]
    assert axes.get_ylabel() == "sampling interval (ms)"
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), [20] * 24)


def test_v_is_drawn_below_its_bound():
    upper, lower = certified().plot("lyapunov").axes
    bound, value = (line.get_ydata() for line in upper.lines)
    np.testing.assert_array_equal([value, bound], certified().loops["x"].lyapunov[1:])
    assert np.nanmax(lower.lines[0].get_ydata()) <= 1 + 1e-9


def test_the_load_curve_has_the_summarys_mean_and_peak():
    source = {"name": "a", "kind": "poisson", "rate": 300, "bytes": 8}
    result = run(network=FIFO, traffic=[source], duration=3.03)
    network = result.summary()["network"]
    load, queue = (axes.patches[0].get_data().values for axes in result.plot("load").axes)
    assert load.max() == pytest.approx(100 * network["peak_utilization"])
    assert load.mean() == pytest.approx(100 * network["utilization"])
    assert queue.mean() == pytest.approx(network["queue"]["mean"])


def test_the_timeline_shows_who_waits_and_who_sends():
    result = run(loop("a", count=2, route="sensor"), network=FIFO)  # frames of 1 ms
    axes = result.plot("timeline", start=0, stop=0.01).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a-1", "a-2"]
    np.testing.assert_allclose(bars(axes, BLUE), [(0, 0, 0.001), (1, 0.001, 0.002)])
    np.testing.assert_allclose(bars(axes, ORANGE), [(1, 0, 0.001)])


def test_the_timeline_finds_the_collision_in_a_long_run():
    loops = loop("a", period=1, route="sensor"), loop("b", period=100, offset=7, route="sensor")
    axes = run(*loops, network={**FIFO, "kind": "aloha"}, duration=10).plot("timeline").axes[0]
    assert np.ptp(axes.get_xlim()) < 0.1
    np.testing.assert_allclose(bars(axes, RED), [(0, 7, 7.001), (1, 7, 7.001)])
    assert len(axes.lines[0].get_xdata()) == 2  # the crosses of the two losses


def test_the_timeline_shows_preemption():
    task = {"task": {"processor": "cpu"}}
    fast = loop("fast", period=0.01, offset=0.001, compute_time=0.002, **task)
    result = run(loop("slow", compute_time=0.003, **task), fast, processors=[{"name": "cpu"}])
    (axes,) = result.plot("timeline", start=0, stop=0.008).axes
    expected = [(0, 0, 0.001), (0, 0.003, 0.005), (1, 0.001, 0.003)]
    np.testing.assert_allclose(bars(axes, PINK), expected)


def test_crowds_are_thinned_and_the_figure_says_so():
    result = run(loop("a", count=300, period=0.02), network={**FIFO, "bit_rate": 1e7}, duration=1.5)
    states = result.plot("states")
    assert len(states.axes[0].lines) == 100
    assert "100 of the 300 loops" in states.get_supxlabel()
    assert "22,200 intervals" in result.plot("intervals").get_supxlabel()
    assert "120 of the 300" in result.plot("timeline", start=0, stop=1.5).get_supxlabel()
    assert "joined" in result.plot("timeline", start=0, stop=1.5).get_supxlabel()


@given(st.integers(0, 2**32), st.integers(1, 50))
def test_thinning_loses_no_peak(seed, columns):
    random = np.random.default_rng(seed)
    time, values = np.sort(random.random(1000)), random.standard_cauchy(1000)
    points = visible(time, values, 0, 1, columns)
    assert len(points) <= 4 * columns
    assert (np.diff(points[:, 0]) >= 0).all()
    assert (points[:, 1].min(), points[:, 1].max()) == (values.min(), values.max())


def test_a_diverged_loop_does_not_flatten_the_others():
    figure = run(loop("good"), loop("bad", pole=4000)).plot("states")
    assert max(map(abs, figure.axes[0].get_ylim())) < 2
    assert figure.legends[0].get_texts()[-1].get_text() == "stopped: diverged"


def test_the_topology_gives_each_links_load_and_pools_a_crowd():
    network = {"kind": "switched", "bit_rate": 1e6}
    result = run(loop("a", count=20, stations={"controller": "plc"}), network=network)
    texts = [text.get_text() for text in result.plot("topology").axes[0].texts]
    assert {"plc", "switch", "30 more"} <= set(texts)
    assert f"{100 * result.summary()['network']['utilization']:.1f} %" in texts


@pytest.mark.parametrize(
    ("loops", "more", "names"),
    [
        ([loop("late", offset=9)], {}, "states inputs intervals load timeline"),
        ([loop("bad", pole=1e6)], {"network": FIFO}, "states inputs intervals load timeline"),
        ([], {"traffic": [{"kind": "poisson", "rate": 50, "bytes": 1}]}, "load timeline"),
    ],
)
def test_odd_runs_draw_without_a_warning(loops, more, names, recwarn):
    result = run(*loops, **more)
    recwarn.clear()
    figures = {each.name: each.draw(False) for each in every_drawing(result)}
    assert list(figures) == ["overview", *names.split()]
    for figure in figures.values():
        figure.draw_without_rendering()
    assert not recwarn.list


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"figure": "timelime"}, "did you mean 'timeline'"),
        ({"figure": "topology"}, "switched"),
        ({"figure": "lyapunov"}, "certificate"),
        ({"loops": "tnak"}, "did you mean 'tank'"),
        ({"loops": 3}, "no loop"),
        ({"loops": []}, "empty"),
        ({"start": 2}, "within the run's 0.5 s"),
        ({"stop": float("nan")}, "stop: nan"),
    ],
)
def test_a_bad_request_is_refused_before_a_window_opens(arguments, message):
    with pytest.raises(ScenarioError, match=message):
        mixed().plot(**arguments)
    assert not plt.get_fignums()


def test_the_users_settings_neither_change_nor_change_a_saved_figure():
    def first():
        return figure_bytes(next(every_drawing(certified())).draw(False), "svg")

    plain = first()
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "savefig.bbox": "tight"}):
        before = dict(matplotlib.rcParams)
        assert first() == plain
        assert dict(matplotlib.rcParams) == before
    assert not plt.get_fignums()


def test_jupyter_shows_a_figure_exactly_once(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    folder = run(loop("a")).save(tmp_path, figures=None)
    cells = [
        "from ncs_sim.storage.run import read_result\n"
        f"result = read_result({str(folder)!r})\n"
        "result.plot('inputs')",
        "figure = result.plot('inputs')",
        "import matplotlib.pyplot as plt\nresult.plot('inputs')\nplt.show()",
        "plt.plot([1, 2]);",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=120).execute()
    for cell in notebook.cells:
        assert sum("image/png" in output.get("data", {}) for output in cell.outputs) == 1
