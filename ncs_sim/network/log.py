"""What a network leaves behind: totals, and a row for each packet, frame and reception."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.network.meters import MOST_SHARED, Ticks, without_overlap
from ncs_sim.network.packets import FATES

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2  # format 1 had no name, no receivers and no receptions


def _row_type(**columns: str) -> np.dtype[np.void]:
    return np.dtype(list(columns.items()))


# Times are in ticks, and -1 means "never".
PACKET_TYPE = _row_type(
    flow="<u4", queued="<i8", started="<i8", ended="<i8", attempts="<u4", fate="u1"
)
FRAME_TYPE = _row_type(flow="<u4", carrier="<u4", start="<i8", end="<i8", success="?")
RECEPTION_TYPE = _row_type(flow="<u4", receiver="<u4", queued="<i8", ended="<i8", fate="u1")
_ARRAYS = {"packet_rows": PACKET_TYPE, "frame_rows": FRAME_TYPE, "reception_rows": RECEPTION_TYPE}
_ROWS_AT_ONCE = 1 << 17

Rows = NDArray[np.void]
Floats = NDArray[np.float64]
Curve = tuple[Floats, Floats]


class FlowColumns(TypedDict):
    """An entry for each flow. Only a broadcast lists its `receivers`."""

    name: list[str]
    owner: list[str]
    bytes: list[int]
    receivers: list[list[str]]


@dataclass(frozen=True, eq=False, repr=False)
class ChannelLog:
    """The record of one network in one run. Fields hold ticks; methods give seconds."""

    name: str
    duration: int
    totals: dict[str, object]
    owners: dict[str, dict[str, object]]
    traffic_names: list[str]
    flows: FlowColumns
    carriers: list[str]
    weights: list[float]  # of each carrier in the network's load
    packet_rows: Rows | None
    frame_rows: Rows | None
    reception_rows: Rows | None

    @property
    def has_packets(self) -> bool:
        """False after a run that kept totals only."""
        return self.packet_rows is not None

    def summary(self) -> dict[str, object]:
        """The network's totals in SI units; docs/networks.md defines them."""
        return copy.deepcopy(self.totals)

    def owner_summary(self, owner: str) -> dict[str, object]:
        """Counts of an owner's packets and, for traffic, their delay from queuing to arrival."""
        empty = {"sent": 0, "delivered": 0, "lost": 0}
        found = self.owners.get(owner) or {**empty, "delay": dict.fromkeys(("mean", "p99", "max"))}
        return copy.deepcopy(found)

    def packets(self) -> "pd.DataFrame":
        """A row for each packet, in order of queuing. Times that never came are NaN."""
        import pandas as pd

        rows = _kept(self.packet_rows)
        rows = rows[np.argsort(rows["queued"], kind="stable")]
        labels = {key: _labels(*column) for key, column in self._texts(rows).items()}
        return pd.DataFrame(self._numbers(rows) | labels, columns=_PACKET_COLUMNS)

    def packet_columns(self, rows_at_once: int) -> Iterator[dict[str, NDArray[np.generic]]]:
        """The columns of `packets`, in at least one part, without pandas."""
        rows = _kept(self.packet_rows)
        order = np.argsort(rows["queued"], kind="stable")
        for first in range(0, max(len(rows), 1), rows_at_once):
            part = rows[order[first : first + rows_at_once]]
            columns = self._numbers(part)
            for key, (names, positions) in self._texts(part).items():
                columns[key] = np.array(names, dtype=object)[positions]
            yield {key: columns[key] for key in _PACKET_COLUMNS}

    def _texts(self, packets: Rows) -> dict[str, tuple[Sequence[str], NDArray[np.integer]]]:
        return {
            "flow": (self.flows["name"], packets["flow"]),
            "owner": (self.flows["owner"], packets["flow"]),
            "fate": (FATES, packets["fate"]),
        }

    def _numbers(self, packets: Rows) -> dict[str, NDArray[np.generic]]:
        return {
            "bytes": np.array(self.flows["bytes"], dtype=np.int64)[packets["flow"]],
            **{key: _seconds(packets[key]) for key in ("queued", "started", "ended")},
            "attempts": packets["attempts"].astype(np.int64),
        }

    def receptions(self) -> "pd.DataFrame":
        """A row for each receiver that a broadcast has reached or missed, in order of queuing."""
        import pandas as pd

        rows = _kept(self.reception_rows)
        rows = rows[np.argsort(rows["queued"], kind="stable")]
        stations = [name for names in self.flows["receivers"] for name in names]
        firsts = np.cumsum([0, *map(len, self.flows["receivers"])])
        return pd.DataFrame(
            {
                "flow": _labels(self.flows["name"], rows["flow"]),
                "owner": _labels(self.flows["owner"], rows["flow"]),
                "receiver": _labels(stations, firsts[rows["flow"]] + rows["receiver"]),
                "queued": _seconds(rows["queued"]),
                "ended": _seconds(rows["ended"]),
                "fate": _labels(FATES, rows["fate"]),
            }
        )

    def load(self, bins: int | ArrayLike = 100) -> Curve:
        """Bin edges and the utilization in each bin. `bins` is a count, or edges in seconds."""
        weights, free_at = np.array(self.weights), dict[int, int]()

        def spans(frames: Rows) -> tuple[Ticks, Ticks, Floats]:
            start, end = frames["start"], frames["end"]
            if len(self.carriers) <= MOST_SHARED:
                start, end = without_overlap(frames, free_at)
            return start, end, weights[frames["carrier"]]

        edges = self._edges(bins)
        return edges, _means(edges, map(spans, _in_parts(self.frame_rows))).clip(0, 1)

    def queue_length(self, bins: int | ArrayLike = 100) -> Curve:
        """Bin edges and the mean number of packets that wait at their senders in each bin."""

        def spans(packets: Rows) -> tuple[Ticks, Ticks, Floats]:
            left = np.where(packets["started"] >= 0, packets["started"], packets["ended"])
            return packets["queued"], np.where(left < 0, self.duration, left), np.ones(len(left))

        edges = self._edges(bins)
        return edges, _means(edges, map(spans, _in_parts(self.packet_rows))).clip(0)

    def _edges(self, bins: int | ArrayLike) -> Floats:
        if isinstance(bins, int | np.integer):
            return np.linspace(0, to_seconds(self.duration), bins + 1)
        return np.asarray(bins, dtype=float)

    def to_data(self) -> tuple[dict[str, object], dict[str, Rows]]:
        """Plain data for JSON, and arrays that need no pickle."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {key: values.pop(key) for key in _ARRAYS}
        return {"format": FORMAT, **values}, arrays if self.has_packets else {}

    @classmethod
    def from_data(cls, data: Mapping[str, Any], arrays: Mapping[str, Rows]) -> "ChannelLog":
        """What `to_data` gave, in any format so far. Missing or wrong arrays raise an error."""
        values, stored = dict(data), dict(arrays)
        if (found := values.pop("format", None)) not in (1, FORMAT):
            raise ScenarioError(
                f"the network's record has format {shown(found)}, and this version reads up to "
                f"{FORMAT}; upgrade ncs-sim"
            )
        if found == 1:
            values["name"] = "network"
            values["flows"] = {**data["flows"], "receivers": [[] for _ in data["flows"]["name"]]}
            if stored:
                stored["reception_rows"] = np.zeros(0, RECEPTION_TYPE)
        for key, kind in _ARRAYS.items():
            values[key] = stored[key].astype(kind, casting="no", copy=False) if stored else None
        return cls(**values)


_PACKET_COLUMNS = ["flow", "owner", "bytes", "queued", "started", "ended", "fate", "attempts"]


def _kept(rows: Rows | None) -> Rows:
    if rows is None:
        raise ScenarioError("this run kept only its summary; run it again with full records")
    return rows


def _in_parts(rows: Rows | None) -> list[Rows]:
    rows = _kept(rows)
    return [rows[first : first + _ROWS_AT_ONCE] for first in range(0, len(rows), _ROWS_AT_ONCE)]


def _means(edges: Floats, spans: Iterable[tuple[Ticks, Ticks, Floats]]) -> Floats:
    """The mean over each bin of the summed weights of the spans that are open."""
    count, widths = len(edges) - 1, np.diff(edges)
    steps, areas = np.zeros(count), np.zeros(count)
    for starts, ends, weights in spans:
        # A step in the level counts for the rest of its bin, and for all of the later ones.
        for ticks, step in ((starts, weights), (ends, -weights)):
            times = to_seconds(ticks).clip(edges[0], edges[-1])
            bins = (np.searchsorted(edges, times, side="right") - 1).clip(0, count - 1)
            steps += np.bincount(bins, step, count)
            areas += np.bincount(bins, step * (edges[bins + 1] - times), count)
    return areas / widths + np.cumsum(steps) - steps


def _seconds(ticks: Ticks) -> Floats:
    return np.where(ticks < 0, np.nan, to_seconds(ticks))


def _labels(names: Sequence[str], positions: NDArray[np.integer]) -> "pd.Categorical":
    import pandas as pd

    codes, distinct = pd.factorize(np.array(names, dtype=object))
    return pd.Categorical.from_codes(codes[positions], distinct)
