"""What a channel leaves behind: totals, and a row for each packet and each frame."""

import copy
import struct
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ncs_sim.core.clock import TICKS_PER_SECOND
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.network.packets import FATES

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1

# Rows are packed as they happen, and read as arrays afterwards. A time of -1 means "never".
PACKET_ROW = struct.Struct("<IqqqIB")
PACKET_TYPE = np.dtype(
    {
        "names": ["flow", "queued", "started", "ended", "attempts", "fate"],
        "formats": ["<u4", "<i8", "<i8", "<i8", "<u4", "u1"],
    }
)
FRAME_ROW = struct.Struct("<IIqq?")
FRAME_TYPE = np.dtype(
    {
        "names": ["flow", "carrier", "start", "end", "success"],
        "formats": ["<u4", "<u4", "<i8", "<i8", "?"],
    }
)

Curve = tuple[NDArray[np.float64], NDArray[np.float64]]


@dataclass(frozen=True, eq=False, repr=False)
class ChannelLog:
    """The record of one run's channel. Fields hold ticks; methods give seconds."""

    duration: int
    totals: dict[str, Any]
    owners: dict[str, dict[str, Any]]
    traffic_names: list[str]
    flows: dict[str, list[Any]]  # the columns name, owner and bytes
    carriers: list[str]
    weights: list[float]  # of each carrier in the channel's load
    packet_rows: NDArray[Any] | None
    frame_rows: NDArray[Any] | None

    @property
    def has_packets(self) -> bool:
        """False after a run that kept totals only."""
        return self.packet_rows is not None

    def summary(self) -> dict[str, Any]:
        """The channel's totals in SI units; docs/networks.md defines them."""
        return copy.deepcopy(self.totals)

    def owner_summary(self, owner: str) -> dict[str, Any]:
        """Counts of a loop's or source's packets, and their delay from queuing to arrival."""
        empty = {"sent": 0, "delivered": 0, "lost": 0}
        found = self.owners.get(owner) or {**empty, "delay": dict.fromkeys(("mean", "p99", "max"))}
        return {**found, "delay": dict(found["delay"])}

    def packets(self) -> "pd.DataFrame":
        """A row for each packet, in order of queuing. Times that never came are NaN."""
        import pandas as pd

        rows = _kept(self.packet_rows)
        rows = rows[np.argsort(rows["queued"], kind="stable")]
        return pd.DataFrame(
            {
                "flow": _labels(self.flows["name"], rows["flow"]),
                "owner": _labels(self.flows["owner"], rows["flow"]),
                "bytes": np.array(self.flows["bytes"], dtype=np.int64)[rows["flow"]],
                **{key: _seconds(rows[key]) for key in ("queued", "started", "ended")},
                "fate": _labels(list(FATES), rows["fate"]),
                "attempts": rows["attempts"].astype(np.int64),
            }
        )

    def transmissions(self) -> "pd.DataFrame":
        """A row for each time that a carrier was occupied, cut off at the end of the run."""
        import pandas as pd

        rows = _kept(self.frame_rows)
        return pd.DataFrame(
            {
                "flow": _labels(self.flows["name"], rows["flow"]),
                "owner": _labels(self.flows["owner"], rows["flow"]),
                "carrier": _labels(self.carriers, rows["carrier"]),
                "start": _seconds(rows["start"]),
                "end": _seconds(rows["end"]),
                "success": rows["success"].copy(),
            }
        )

    def load(self, bins: int | ArrayLike = 100) -> Curve:
        """Bin edges and the utilization in each bin. `bins` is a count, or edges in seconds."""
        rows = _kept(self.frame_rows)
        weights = np.array(self.weights)[rows["carrier"]]
        # The cap counts frames that collide on one carrier once.
        return self._means(rows["start"], rows["end"], weights, bins, cap=1.0)

    def queue_length(self, bins: int | ArrayLike = 100) -> Curve:
        """Bin edges and the mean number of packets that wait at their senders in each bin."""
        rows = _kept(self.packet_rows)
        left = np.where(rows["started"] >= 0, rows["started"], rows["ended"])
        left[left < 0] = self.duration
        return self._means(rows["queued"], left, np.ones(len(rows)), bins, cap=np.inf)

    def _means(
        self,
        starts: NDArray[Any],
        ends: NDArray[Any],
        weights: NDArray[Any],
        bins: int | ArrayLike,
        cap: float,
    ) -> Curve:
        """The mean over each bin of the summed weights of the intervals that are open."""
        if isinstance(bins, int | np.integer):
            edges = np.linspace(0, self.duration / TICKS_PER_SECOND, bins + 1)
        else:
            edges = np.asarray(bins, dtype=float)
        times = np.concatenate([[0], starts, ends])
        order = np.argsort(times, kind="stable")
        times = times[order]
        level = np.cumsum(np.concatenate([[0], weights, -weights])[order]).clip(0, cap)
        area = np.concatenate([[0], np.cumsum(level[:-1] * np.diff(times))]) / TICKS_PER_SECOND
        means = np.diff(np.interp(edges, times / TICKS_PER_SECOND, area)) / np.diff(edges)
        return edges, means.clip(0, cap)

    def to_data(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Plain data for JSON, and arrays that need no pickle."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {key: values.pop(key) for key in ("packet_rows", "frame_rows")}
        return {"format": FORMAT, **values}, arrays if self.has_packets else {}

    @classmethod
    def from_data(cls, data: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> "ChannelLog":
        values = dict(data)
        if (found := values.pop("format", None)) != FORMAT:
            raise ScenarioError(
                f"the channel's record has format {shown(found)}, and this version reads "
                f"{FORMAT}; upgrade ncs-sim"
            )
        return cls(
            **values, packet_rows=arrays.get("packet_rows"), frame_rows=arrays.get("frame_rows")
        )


def _kept(rows: NDArray[Any] | None) -> NDArray[Any]:
    if rows is None:
        raise ScenarioError("this run kept only its summary; run it again with full records")
    return rows


def _seconds(ticks: NDArray[Any]) -> NDArray[np.float64]:
    return np.where(ticks < 0, np.nan, ticks / TICKS_PER_SECOND)


def _labels(names: list[str], positions: NDArray[Any]) -> "pd.Categorical":
    import pandas as pd

    codes, distinct = pd.factorize(np.array(names, dtype=object))
    return pd.Categorical.from_codes(codes[positions], distinct)
