"""Redraw the figures of Hertneck and Allgöwer (arXiv 2111.04347), and print their table with ours.

    python scenarios/paper.py [--out FOLDER] [--quick]

docs/paper.md discusses the results.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ncs_sim

HERE = Path(__file__).parent
KINDS = {
    "stc-fir": "FIR",
    "stc-iir": "IIR",
    "stc-reference": "Reference",
    "stc-fallback": "Fall-back",
}
METHODS = ("paper", "best")
# The paper gives the ends of its grids of ε, but not the points between.
EXAMPLES = {
    "robot-arm": ("Example 1", {"theta": 10, "epsilons": [0.01, *range(-1, -21, -1)]}),
    "cubic": ("Example 2", {"epsilons": [1, *np.linspace(-0.8, -15, 19).tolist()]}),
}
PUBLISHED = {"robot-arm": ["-", "-", "-", "-", 0.175], "cubic": [73, 73, 71, "-", "-"]}


def changed(scenario, table, keys):
    path = f"loops.{scenario.loops[0].name}.{table}"
    return scenario.with_settings({f"{path}.{key}": value for key, value in keys.items()})


def run(scenario, **trigger):
    (loop,) = ncs_sim.simulate(changed(scenario, "trigger", trigger)).loops.values()
    return loop


def t_max(gamma, damping):
    """The paper's T_max(γ, Λ) in seconds. For γ < Λ, r is imaginary and arctan becomes artanh."""
    r = np.sqrt((gamma / damping) ** 2 - 1 + 0j)
    r[r == 0] = 1e-9
    return (np.arctan(r) / (damping * r)).real


def draw_t_max(path):
    gamma, damping = np.meshgrid(*2 * [np.linspace(0.5, 10, 40)])
    figure = Figure(figsize=(6, 4.8))
    axes = figure.add_subplot(projection="3d")
    axes.plot_surface(gamma, damping, t_max(gamma, damping), cmap="viridis")
    axes.set(xlabel="γ (1/s)", ylabel="Λ (1/s)", zlabel="$T_{max}$ (s)", title="$T_{max}$(γ, Λ)")
    axes.view_init(22, 35)
    figure.savefig(path, dpi=130)


def draw_runs(runs, title, names, stem):
    """One column for each method."""
    states, intervals = (Figure(figsize=(10, height), layout="constrained") for height in (5, 3.4))
    grid = states.subplots(2, 2, sharex=True, sharey="row")
    row = intervals.subplots(1, 2, sharey=True)
    for method, column, axes in zip(METHODS, grid.T, row, strict=True):
        for (label, loop), style in zip(runs[method].items(), ("-", "--", "-.", ":"), strict=True):
            for panel, values, name in zip(column, loop.states, names, strict=True):
                panel.plot(loop.time, values, style, label=label)
                panel.set_ylabel(name)
            times = loop.sample_times
            axes.stairs(np.diff(times), times, baseline=None, linestyle=style, lw=1.5, label=label)
        column[0].set_title(f'{title}, method = "{method}"')
        column[1].set_xlabel("Time (s)")
        axes.set(title=column[0].get_title(), xlabel="Time (s)", ylabel="Sampling interval (s)")
    row[0].set_ylim(bottom=0)
    for figure, name in ((states, "states"), (intervals, "intervals")):
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4
        )
        figure.savefig(f"{stem}-{name}.png", dpi=130)


def print_row(*cells):
    print(f"{cells[0]:<12}" + "".join(f"{cell:>11}" for cell in cells[1:-1]) + f"{cells[-1]:>16}")


def example(name, out, quick):
    """Print one example's table and draw its figures. Gives its scenario."""
    title, paper_keys = EXAMPLES[name]
    scenario = ncs_sim.load(HERE / f"{name}.toml")
    if quick:
        scenario = scenario.with_settings({"duration": 5})
        scenario = changed(scenario, "certificate", {"levels": 3} if name == "cubic" else {})
    print(f"\n{title}: samples in {scenario.duration:g} s")
    print_row("", *KINDS.values(), "Fall-back (s)")
    print_row("published", *PUBLISHED[name])
    runs = {}
    for method, keys in zip(METHODS, (paper_keys, {}), strict=True):
        variant = changed(scenario, "certificate", {"method": method, **keys})
        runs[method] = {label: run(variant, kind=kind) for kind, label in KINDS.items()}
        (certificate,) = ncs_sim.certify(variant).certificates.values()
        counts = [len(loop.sample_times) for loop in runs[method].values()]
        print_row(method, *counts, f"{certificate.fallback_interval:.4f}")
    draw_runs(runs, title, scenario.loops[0].plant.states, out / name)
    return scenario


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("paper-figures"), help="figures go here")
    parser.add_argument("--quick", action="store_true", help="short runs and few levels")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    draw_t_max(arguments.out / "t-max.png")
    example("robot-arm", arguments.out, arguments.quick)
    cubic = example("cubic", arguments.out, arguments.quick)

    static = cubic.with_settings({"loops.cubic.trigger": {"kind": "stc-lipschitz"}})
    default, coarse = (len(run(static, **keys).sample_times) for keys in ({}, {"delta": 0.3}))
    print(
        f"\nStatic STC on example 2: published 12907; stc-lipschitz {default} by default, and "
        f"{coarse} with delta = 0.3."
        "\nThe formula of stc-lipschitz is ours, not that of Tiberi and Johansson."
        "\nThe paper gives neither its grids nor its horizon, so its table can only be approached."
    )
    if arguments.quick:
        print("With --quick, our counts are not comparable with the published ones.")
    print(f"The figures are in {arguments.out}")


if __name__ == "__main__":
    main()
