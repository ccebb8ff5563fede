"""What tables and figures call the metrics and the swept keys of a study."""

from collections.abc import Sequence
from typing import TypeGuard

from ncs_sim.core.units import show_time
from ncs_sim.report.tables import Entry, bit_rate, shortened

_TIMES = ("duration", "period", "interval", "delay", "jitter", "offset", "offset_step", "_time")
_METRICS = {
    "utilization": ("load (%)", 100.0),
    "peak_utilization": ("peak load (%)", 100.0),
    "throughput": ("throughput (kbit/s)", 1e-3),
    "loss": ("packets lost (%)", 100.0),
    "sample_loss": ("samples lost (%)", 100.0),
    "sample_rate": ("samples a second", 1.0),
    "interval_mean": ("mean interval (ms)", 1e3),
    "delay_mean": ("mean delay (ms)", 1e3),
    "delay_p99": ("p99 delay (ms)", 1e3),
    "delay_max": ("max delay (ms)", 1e3),
    "traffic_delay_mean": ("traffic's mean delay (ms)", 1e3),
    "traffic_delay_max": ("traffic's max delay (ms)", 1e3),
    "age_mean": ("mean age of information (ms)", 1e3),
    "age_max": ("max age of information (ms)", 1e3),
    "energy": ("radios' energy (J)", 1.0),
    "battery_life": ("shortest battery life (days)", 1 / 86_400),
    "sensor_battery_life": ("sensors' battery life (days)", 1 / 86_400),
    "disagreement": ("rms disagreement", 1.0),
    "delay_free": ("loops on the delay-free rule", 1.0),
    "cost": ("mean cost of a loop", 1.0),
    "cost_max": ("largest cost of a loop", 1.0),
}


def metric_label(metric: str) -> tuple[str, float]:
    """An axis label, and the factor that takes SI values to its unit."""
    return _METRICS.get(metric, (metric.replace("_", " "), 1.0))


def has_load(points: Sequence[Entry]) -> bool:
    """Frames take no time on some networks. The sample rate then stands for the load."""
    return any(point["utilization"]["mean"] for point in points)


def load_metric(points: Sequence[Entry]) -> str:
    return "utilization" if has_load(points) else "sample_rate"


def label_of(trigger: Entry) -> str:
    """A study of format 1 has no short labels."""
    return trigger.get("label") or trigger["trigger"]


def unit_of(key: str) -> str:
    if ".parameters." in key:
        return ""
    if key.endswith((*_TIMES, ".start", ".stop", ".deadline", "fallback")):
        return "s"
    return "bit/s" if key.endswith("bit_rate") else "1/s" if key.endswith(".rate") else ""


def is_number(value: object) -> TypeGuard[float]:
    return type(value) in (int, float)


def setting_text(key: str, value: object, longest: int = 24) -> str:
    if not is_number(value):
        return shortened(value if isinstance(value, str) else str(value).lower(), longest)
    if unit_of(key) == "s":
        return show_time(value)
    if unit_of(key) == "bit/s":
        return bit_rate(value)
    return str(value) if isinstance(value, int) else f"{value:.6g}"


def short_keys(keys: Sequence[str]) -> list[str]:
    """The last part of each key, or as many parts as tell it from the others."""
    names = []
    for key in keys:
        parts = key.split(".")
        tails = (".".join(parts[-n:]) for n in range(1 + (parts[-1] == "kind"), len(parts) + 1))
        clear = (tail for tail in tails if sum(f".{k}".endswith(f".{tail}") for k in keys) == 1)
        names.append(next(clear, key))
    return names
