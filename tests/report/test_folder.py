"""Nothing is lost: not an earlier result, and not anybody else's file."""

import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest
from report.runs import contents, mixed

from ncs_sim import ScenarioError
from ncs_sim.report.run.outputs import file_names
from ncs_sim.storage.folder import check_folder, journal_path, read_folder, writing
from ncs_sim.storage.run import read_result

OLD = {"summary.json": "old", "same.csv": "same", "stale.png": "stale"}
NEW = {"summary.json": "new", "same.csv": "same", "fresh.pdf": "fresh"}


def save(folder, files, kind="run"):
    with writing(folder, kind) as out:
        for name, text in files.items():
            out.text(name, text)


def held(folder):
    saved = read_folder(folder)
    return {name: saved.text(name) for name in saved.names}


def before_each_step(patch, action):
    """Call `action` before everything that changes the disk."""

    def wrapped(function):
        def step(*args, **kwargs):
            action()
            return function(*args, **kwargs)

        return step

    for name in ("replace", "fsync", "mkdir", "rmdir", "unlink"):
        patch.setattr(os, name, wrapped(getattr(os, name)))
    patch.setattr(Path, "write_bytes", wrapped(Path.write_bytes))


def test_a_new_result_replaces_ours_and_leaves_the_rest(tmp_path):
    save(tmp_path, OLD)
    (tmp_path / "notes.txt").write_text("mine")
    journal_path(tmp_path).write_text("row")
    save(tmp_path, NEW, "sweep")
    assert held(tmp_path) == NEW
    assert read_folder(tmp_path).kind == "sweep"
    kept = {"manifest.json", "notes.txt", journal_path(tmp_path).name}
    assert {path.name for path in tmp_path.iterdir()} == {*NEW, *kept}
    assert journal_path(tmp_path).read_text() == "row"


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failure_at_any_step_leaves_one_whole_result(tmp_path, monkeypatch, failure):
    outcomes = []
    for fatal in count():
        folder, steps = tmp_path / str(fatal), count()
        save(folder, OLD)
        before = contents(folder)

        def fail(steps=steps, fatal=fatal):
            if next(steps) == fatal:
                raise failure

        with monkeypatch.context() as patch:
            before_each_step(patch, fail)
            try:
                save(folder, NEW)
                raised = None
            except (KeyboardInterrupt, ScenarioError) as error:
                raised = error
        if next(steps) <= fatal:
            break
        outcomes.append(held(folder))
        if raised is None:
            assert outcomes[-1] == NEW
        elif isinstance(raised, ScenarioError):
            assert "free some space" in str(raised)
            assert outcomes[-1] == OLD
        if outcomes[-1] != NEW:
            assert contents(folder) == before
        save(folder, NEW)
        assert set(os.listdir(folder)) == {*NEW, "manifest.json"}
    assert outcomes.count(OLD) > 15
    assert outcomes[-1] == NEW


def states_on_the_way(folder, action, monkeypatch):
    """Copies of the folder as a kill would leave it, before each step of `action`."""
    copies, busy = [], []

    def snapshot():
        if not busy:
            busy.append(True)
            copies.append(shutil.copytree(folder, f"{folder}-{len(copies)}"))
            busy.clear()

    with monkeypatch.context() as patch:
        before_each_step(patch, snapshot)
        action()
    return [Path(copy) for copy in copies]


def test_a_kill_at_any_step_of_a_save_or_of_its_repair_loses_nothing(tmp_path, monkeypatch):
    folder = tmp_path / "out"
    save(folder, OLD)
    killed = states_on_the_way(folder, lambda: save(folder, NEW), monkeypatch)
    found = [held(copy) for copy in killed]
    assert found == [OLD] * found.count(OLD) + [NEW] * found.count(NEW)
    assert any(not (copy / "summary.json").exists() for copy in killed)
    for copy, files in zip(killed, found, strict=True):
        for again in states_on_the_way(copy, lambda copy=copy: check_folder(copy), monkeypatch):
            assert held(again) == files
            check_folder(again)
            assert set(os.listdir(again)) == {*files, "manifest.json"}


def test_a_killed_first_save_does_not_block_the_next(tmp_path, monkeypatch):
    folder = tmp_path / "out"
    folder.mkdir()
    for copy in states_on_the_way(folder, lambda: save(folder, OLD), monkeypatch):
        save(copy, NEW)
        assert set(os.listdir(copy)) == {*NEW, "manifest.json"}


@pytest.mark.skipif(sys.platform == "win32", reason="there is no limit on file size to set")
def test_a_real_save_that_runs_out_of_room_keeps_the_earlier_result(tmp_path):
    mixed().save(tmp_path, figures=None)
    before = contents(tmp_path)
    script = """if True:
        import resource, sys
        from ncs_sim import ScenarioError
        from ncs_sim.storage.run import read_result
        result = read_result(sys.argv[1])
        for limit in (10, 5_000, 40_000, 100_000):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
            try:
                result.save(sys.argv[1], figures=None)
            except ScenarioError as error:
                print(error)
    """
    command = [sys.executable, "-B", "-c", script, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.count("free some space") == 4
    assert contents(tmp_path) == before
    assert read_result(tmp_path) == mixed()


@pytest.mark.parametrize("name", ["summary.json", "fresh.pdf", "manifest.json"])
def test_a_foreign_file_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    for attempt in (lambda: save(tmp_path, NEW), lambda: check_folder(tmp_path, NEW)):
        with pytest.raises(ScenarioError, match=f"{name}.*did not write.*another folder"):
            attempt()
        assert contents(tmp_path) == {name: b"{}"}


@pytest.mark.parametrize("name", OLD)
def test_an_edited_file_is_neither_overwritten_nor_removed(tmp_path, name):
    save(tmp_path, OLD)
    (tmp_path / name).write_text("edited")
    before = contents(tmp_path)
    with pytest.raises(ScenarioError, match=f"{name}.*was changed"):
        save(tmp_path, NEW)
    assert contents(tmp_path) == before
    (tmp_path / name).unlink()
    save(tmp_path, NEW)
    assert held(tmp_path) == NEW


def test_a_file_that_appears_during_the_save_is_safe_too(tmp_path):
    with pytest.raises(ScenarioError, match="did not write"), writing(tmp_path, "run") as out:
        out.text("summary.json", "ours")
        (tmp_path / "summary.json").write_text("theirs")
    assert contents(tmp_path) == {"summary.json": b"theirs"}


def test_a_link_is_not_written_through(tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    (folder / "summary.json").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(ScenarioError, match="did not write"):
        save(folder, NEW)
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize("name", ["../victim.txt", "{root}/victim.txt", "..\\victim.txt", ".."])
def test_a_manifest_cannot_name_a_path_outside(tmp_path, name):
    folder, victim = tmp_path / "out", tmp_path / "victim.txt"
    save(folder, OLD)
    victim.write_text("stale")
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["files"][name.format(root=tmp_path)] = manifest["files"]["stale.png"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    for attempt in (lambda: save(folder, NEW), lambda: read_folder(folder)):
        with pytest.raises(ScenarioError, match=r"manifest\.json.*damaged"):
            attempt()
    assert victim.read_text() == "stale"


def test_checking_leaves_no_trace_and_knows_a_runs_files(tmp_path):
    check_folder(tmp_path / "a" / "b", file_names())
    assert not os.listdir(tmp_path)
    (tmp_path / "states.svg").touch()
    check_folder(tmp_path, file_names("png"))
    with pytest.raises(ScenarioError, match=r"states\.svg"):
        check_folder(tmp_path, file_names("svg"))


@pytest.mark.parametrize("place", ["file", "file/below", "x" * 300])
def test_a_path_that_can_be_no_folder_is_refused(tmp_path, place):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(ScenarioError, match="choose another folder"):
        check_folder(tmp_path / place)
    assert contents(tmp_path) == {"file": b"mine"}


@pytest.mark.skipif(sys.platform == "win32", reason="folders are not locked there")
def test_writers_take_turns(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda files: save(tmp_path, files), [OLD, NEW] * 8))
    assert held(tmp_path) in (OLD, NEW)
    assert len(os.listdir(tmp_path)) == 4
