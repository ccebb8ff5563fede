import pickle
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import pytest
from builders import every, run, scenario
from fmpy.fmi2 import FMU2Model
from fmpy.fmi3 import FMU3Model

import ncs_sim
from ncs_sim import ScenarioError

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

# name, causality, start, and the place from 1 of the state whose derivative it is
VARIABLES = [
    *[("tank.h", "local", 1, 0), ("der(tank.h)", "local", None, 1)],
    *[("q", "local", 0, 0), ("der(q)", "local", None, 3)],
    *[("u", "input", 0, 0), ("leak", "input", 0, 0), ("y", "output", None, 0)],
    *[("a", "parameter", 0.5, 0), ("area", "parameter", 1, 0), ("most", "parameter", 1.5, 0)],
    *[("d", "parameter", 0, 0), ("band", "parameter", 0, 0)],
]
TYPED = {
    "states": ["tank_h", "q"],
    "disturbances": ["leak"],
    "parameters": {"a": 0.5, "area": 1, "d": 0},
    "dynamics": ["(q + leak - a*sqrt(tank_h))/area", "min(u, 1.5) - q"],
    "outputs": {"y": "2*tank_h + d*u"},
    "x0": [1, 0],
}
LOOP = {
    "controller": {"law": "2*(4 - y)"},
    "trigger": every(0.25),
    "disturbance": {"signal": "-0.1*sin(t)"},
}


def description(version, interface):
    lines = []
    for index, (name, causality, start, state) in enumerate(VARIABLES):
        common = f'name="{name}" valueReference="{index}" causality="{causality}"'
        common += ' variability="fixed"' * (causality == "parameter")
        common += ' initial="exact"' * (causality == "local" and not state)
        own = "" if start is None else f'start="{start}"'
        own += f'derivative="{state - (version == 3)}"' if state else ""
        two = f"<ScalarVariable {common}><Real {own}/></ScalarVariable>"
        lines.append(two if version == 2 else f"<Float64 {common} {own}/>")
    head, structure = {
        2: (
            'guid="1" numberOfEventIndicators="1"',
            '<Outputs><Unknown index="7"/></Outputs>'
            '<Derivatives><Unknown index="2"/><Unknown index="4"/></Derivatives>',
        ),
        3: (
            'instantiationToken="1"',
            '<Output valueReference="6"/><ContinuousStateDerivative valueReference="1"/>'
            '<ContinuousStateDerivative valueReference="3"/><EventIndicator valueReference="1"/>',
        ),
    }[version]
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {head}>'
        f'<{interface} modelIdentifier="tank"/><ModelVariables>{"".join(lines)}</ModelVariables>'
        f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def build(folder, version, interface="ModelExchange"):
    library, path = folder / f"tank{fmpy.sharedLibraryExtension}", folder / f"tank{version}.fmu"
    source = Path(__file__).parent / "fmu" / "tank.c"
    flags = ["-shared", "-fPIC", "-std=c11", f"-DFMI{version}"]
    # An FMU must export the whole interface, so all that tank.c leaves out reports an error.
    interface_of = {2: FMU2Model, 3: FMU3Model}[version]
    names = [name for name in dir(interface_of) if name.startswith(f"fmi{version}")]
    rest = folder / "rest.c"
    rest.write_text(
        "".join(f"__attribute__((weak)) int {name}() {{ return 3; }}\n" for name in names)
    )
    subprocess.run(["cc", *flags, source, rest, "-o", library, "-lm"], check=True)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description(version, interface))
        archive.write(library, f"binaries/{platform}/{library.name}")
    return path


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    return {version: build(tmp_path_factory.mktemp("fmu"), version) for version in (2, 3)}


def tank(path, **keys):
    return {**LOOP, "plant": {"fmu": path, "disturbances": "leak", **keys}}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("parameters", [{}, {"area": 2, "d": 0.2}])
def test_an_fmu_moves_as_its_typed_equations_do(fmus, version, parameters):
    typed = {**TYPED, "parameters": TYPED["parameters"] | parameters}
    expected = run({**LOOP, "plant": typed}, 4)
    found = run(tank(fmus[version], parameters=parameters), 4)
    assert expected.inputs.min() < 1.5 < expected.inputs.max()  # so the FMU's event occurs
    assert (found.state_names, found.output_names) == (expected.state_names, expected.output_names)
    assert found.states[:, -1] == pytest.approx(expected.states[:, -1], rel=1e-7)
    assert found.outputs[:, -1] == pytest.approx(expected.outputs[:, -1], rel=1e-7)


def test_the_plants_own_keys_go_before_the_fmus(fmus):
    keys = {"states": ["level", "y1"], "x0": [4, 1], "outputs": {"y": "level"}}
    found = run(tank(fmus[2], **keys), 2, controller={"law": "y - 3"}, disturbance=None)
    assert found.state_names == ("level", "y1") and found.states[0] == pytest.approx(4)


def test_copies_have_their_own_parameters_and_survive_pickling(fmus):
    study = scenario(tank(fmus[2], parameters={"area": "copy"}), 1, count=2)
    copies = ncs_sim.simulate(pickle.loads(pickle.dumps(study))).summary()["loops"]
    for area, copy in zip((1, 2), copies, strict=True):
        alone = run(tank(fmus[2], parameters={"area": area}), 1).summary()
        assert copy["final_state"] == pytest.approx(alone["final_state"], rel=1e-9)
    assert copies[0]["final_state"] != copies[1]["final_state"]


def test_a_file_runs_an_fmu_only_with_the_flag(fmus, monkeypatch):
    file = fmus[2].with_name("tank.toml")
    file.write_text(
        'duration = 1\n[[loops]]\nplant = { fmu = "tank2.fmu", disturbances = "leak" }\n'
        'controller = { law = "4 - y" }\ntrigger = { period = 0.5 }\n'
    )
    result = ncs_sim.simulate(ncs_sim.load(file, allow_fmu=True))
    assert result.summary()["loops"][0]["status"] == "ok"
    result.save(file.with_name("saved"), figures=None)
    monkeypatch.setattr("ncs_sim.systems.plant.read_fmu", lambda *_: pytest.fail("it was run"))
    assert ncs_sim.load_result(file.with_name("saved")).scenario is None
    for opened in (ncs_sim.load, ncs_sim.simulate, ncs_sim.certify):
        with pytest.raises(ScenarioError, match=r"loop\.plant\.fmu: .*a program.*--allow-fmu"):
            opened(file)


def test_what_cannot_be_a_plant_is_named(fmus, tmp_path):
    (tmp_path / "text.fmu").write_text("no archive")
    for loop, message in [
        (tank(fmus[2], parameters={"aera": 2}), "no parameter 'aera'; did you mean 'area'"),
        (tank(fmus[2], disturbances="lek"), "no continuous input 'lek'"),
        (tank(fmus[3], parameters={"band": 5}), "remembers an event"),
        (tank(build(tmp_path, 2, "CoSimulation")), "export it for Model Exchange"),
        (tank(tmp_path / "text.fmu"), "cannot be read as an FMU"),
        (tank(tmp_path / "absent.fmu"), "there is no file"),
    ]:
        with pytest.raises(ScenarioError, match=f"plant.*{message}"):
            run(loop, 4)
