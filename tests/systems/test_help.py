import importlib
import pkgutil
import pydoc

import ncs_sim
from ncs_sim.core.keys import key_meanings
from ncs_sim.core.settings import Settings


def descendants(cls):
    for child in cls.__subclasses__():
        if child.__module__.startswith("ncs_sim."):
            yield child
            yield from descendants(child)


def test_help_shows_each_key_with_its_default_and_meaning():
    text = " ".join(pydoc.render_doc(ncs_sim.Plant, renderer=pydoc.plaintext).split())
    assert "input_delay (default 0.0): The dead time between the actuator and the plant" in text
    assert "model_validate" not in text
    assert "duration (required): " in ncs_sim.Scenario.__doc__


def test_every_key_says_what_it_means():
    for package in ("scenario", "network", "triggers", "certificates", "systems"):
        path = importlib.import_module(f"ncs_sim.{package}").__path__
        for module in pkgutil.walk_packages(path, f"ncs_sim.{package}."):
            importlib.import_module(module.name)
    meanings = {
        cls.__name__: key_meanings(cls) for cls in descendants(Settings) if cls.__name__[0] != "_"
    }
    assert len(meanings) > 30
    assert [
        f"{name}.{key}" for name in meanings for key, text in meanings[name].items() if not text
    ] == []
