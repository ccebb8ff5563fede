"""Runs the course. The answer cells assert what the lessons' prose says."""

import inspect
import math
import re
import sys
import time
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelClient, AsyncKernelManager
from jupyter_client.channels import AsyncZMQSocketChannel
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

COURSE = Path(__file__).parents[1] / "notebooks"
LESSONS = sorted(COURSE.glob("*.ipynb"))
each_lesson = pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)


def move_every_control(namespace):
    """Runs in the kernel. ipywidgets swallows a callback's errors, so this calls them directly."""
    from unittest.mock import patch

    import matplotlib.pyplot as plt
    from ipywidgets import Checkbox, Dropdown, interactive

    def ends(control):
        if isinstance(control, Dropdown):
            return control.options
        if isinstance(control, Checkbox):
            return False, True
        assert not control.continuous_update, control
        return control.min, control.max

    panels = [getattr(value, "widget", None) for value in namespace.values()]
    panels = [panel for panel in panels if isinstance(panel, interactive)]
    for panel in panels:
        start = {control.description: control.value for control in panel.kwargs_widgets}
        moves = [
            {control.description: value}
            for control in panel.kwargs_widgets
            for value in ends(control)
            if value != control.value
        ]
        for move in [{}, *moves]:
            with patch.object(plt, "show"):  # keeps the figure open, and saves encoding it
                panel.f(**start | move)
            assert any(axes.lines for axes in plt.gcf().axes), move
            plt.close("all")
    return len(panels)


class PollingChannel(AsyncZMQSocketChannel):
    """Looks for a reply often. nbclient sleeps through one that comes while it sends a widget's
    state, for the whole timeout: https://github.com/jupyter/nbclient/issues/312."""

    async def get_msg(self, timeout=None):
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while time.monotonic() < deadline and not await self.socket.poll(50):
            pass
        return await super().get_msg(0)


class PollingClient(AsyncKernelClient):
    shell_channel_class = PollingChannel


def execute(notebook, folder, monkeypatch):
    # A backend such as Agg would silently drop the figures.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(folder))
    experiments = sum(cell.source.count("@interact(") for cell in notebook.cells)
    probe = (
        f"import sys\nassert sys.prefix == {sys.prefix!r}\n{inspect.getsource(move_every_control)}"
        f"assert move_every_control(globals()) == {experiments} > 0"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(probe))
    # With no folders to search, the only kernel is that of the running Python.
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_spec_manager=kernels, client_factory=PollingClient)
    client = NotebookClient(notebook, km=manager, timeout=300)
    client.execute(cwd=str(folder), cleanup_kc=True)


def has_figure(outputs):
    return any("image/png" in output.get("data", {}) for output in outputs)


@each_lesson
def test_a_lesson_runs_and_draws(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    execute(notebook, tmp_path, monkeypatch)

    widgets = notebook.metadata.widgets["application/vnd.jupyter.widget-state+json"]["state"]
    panels = [w["state"]["outputs"] for w in widgets.values() if w["model_name"] == "OutputModel"]
    assert panels
    for outputs in panels:
        assert has_figure(outputs)
        assert not [output for output in outputs if output["output_type"] == "error"]
    for cell in notebook.cells:
        draws = cell.cell_type == "code" and re.search(r'plt\.show\(\)|\.plot\("', cell.source)
        if draws and "@interact(" not in cell.source:
            assert has_figure(cell.outputs), cell.source


def test_a_callback_that_fails_at_the_end_of_a_slider_is_noticed(tmp_path, monkeypatch):
    source = """
import matplotlib.pyplot as plt
from ipywidgets import IntSlider, interact

@interact(n=IntSlider(1, min=0, max=2, continuous_update=False))
def experiment(n):
    plt.plot([1 / n])
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        execute(notebook, tmp_path, monkeypatch)


@each_lesson
def test_a_lesson_is_stored_clean_and_checks_its_answers(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)

    checks = [
        notebook.cells[k + 1] for k, c in enumerate(notebook.cells) if "<details>" in c.source
    ]
    assert len(checks) >= 3
    assert all(cell.metadata.tags == ["answer"] and "assert " in cell.source for cell in checks)

    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    for link in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (COURSE / link).is_file(), link


def test_the_readme_lists_every_lesson():
    listed = re.findall(r"\]\((.+\.ipynb)\)", (COURSE / "README.md").read_text(encoding="utf-8"))
    assert listed == [path.name for path in LESSONS]
    assert len(listed) == 9
