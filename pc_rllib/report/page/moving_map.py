"""The data of the map that moves: one episode of each controller, a byte for each link and minute."""

import base64
import math
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from pc_rllib.experiments.records.store import Row, Store, series_of
from pc_rllib.report.statistics.estimates import Comparison, best
from pc_rllib.scenario.drawing import links_in_view, view
from pc_rllib.scenario.network import JAM_SPACING_M
from pc_rllib.sim.snapshot import Floats

_MINUTE_S = 60
_MOST_FRAMES = 240
_MOST_BYTES = 2_500_000
_MOST_LINKS = 20_000
_MOST_CONTROLLERS = 14


def _episodes(comparison: Comparison) -> dict[str, Row]:
    """By label, each controller's best setting on the seed that most of them ran."""
    entries = comparison.best_of_each
    rows = [(entry.label, row) for entry in entries[:_MOST_CONTROLLERS] for row in entry.rows if row["end_time"]]
    seeds = [row["seed"] for _, row in rows]
    seed = max(sorted(set(seeds)), key=seeds.count, default=None)
    return {label: row for label, row in rows if row["seed"] == seed}


def _sums(table: pa.Table | None, column: str, key: str, places: dict[str, int], frame_s: int, frames: int) -> Floats:
    """Frames (rows) by places (columns). A link's mean vehicles become vehicle-seconds."""
    sums = np.zeros((frames, len(places) + 1))
    if table is not None:
        columns = np.array([places.get(name, -1) for name in table[key].to_pylist()], dtype=int)
        rows = np.minimum((table["time_s"].to_numpy() - 1e-6) // frame_s, frames - 1).astype(int)
        lengths_s = table["interval_s"].to_numpy() if "interval_s" in table.column_names else _MINUTE_S
        np.add.at(sums, (rows, columns), table[column].to_numpy() * (lengths_s if key == "link" else 1))
    return sums[:, :-1]


def _packed(values: Floats) -> str:
    return base64.b64encode(np.clip(values.round(), 0, 255).astype(np.uint8).tobytes()).decode()


def _film(
    store: Store, row: Row, links: list[dict[str, Any]], gates: Counter[str], frame_s: int
) -> dict[str, Any] | None:
    """A road that leads into two regions is in `gates`, and in their series, twice."""
    inside, around, at_gates = (store.series(row, kind) for kind in ("links", "around", "gates"))
    if any(store.series(row, kind) is None for kind in series_of(row)):
        return None
    frames, places = math.ceil(row["end_time"] / frame_s), {link["id"]: n for n, link in enumerate(links)}
    lengths_s = np.minimum(row["end_time"] - frame_s * np.arange(frames), frame_s)[:, None]
    seconds = sum(_sums(table, "vehicles", "link", places, frame_s, frames) for table in (inside, around))
    gate_places = {gate: number for number, gate in enumerate(gates)}
    lengths_at_gates_s = lengths_s * np.array(list(gates.values()))
    queue, green = (
        _sums(at_gates, column, "gate", gate_places, frame_s, frames) / lengths_at_gates_s
        for column in ("stopped_s", "green_s")
    )
    room = np.array([link["lane_m"] for link in links]) / JAM_SPACING_M + 1
    return {
        "frames": frames,
        "load": _packed(100 * seconds / lengths_s / room),
        "queue": _packed(queue),
        "green": _packed(100 * green),
    }


def moving_map(
    store: Store, comparison: Comparison, drawing: dict[str, Any], favourite: str | None
) -> dict[str, Any] | None:
    """None for a map that lacks the links' room."""
    episodes, links, ((x, y), reach) = _episodes(comparison), links_in_view(drawing), view(drawing)
    if not episodes or not links or "lane_m" not in links[0]:
        return None
    links = sorted(links, key=lambda link: link["kind"] != "outside")[-_MOST_LINKS:]
    places = {link["id"]: number for number, link in enumerate(links)}
    gates = Counter(gate["id"] for gate in drawing["gates"] if gate["id"] in places)
    most_frames = max(min(_MOST_FRAMES, _MOST_BYTES // (len(links) * len(episodes))), 1)
    frame_s = _MINUTE_S * math.ceil(max(row["end_time"] for row in episodes.values()) / _MINUTE_S / most_frames)
    films = {label: film for label, row in episodes.items() if (film := _film(store, row, links, gates, frame_s))}
    if not films:
        return None
    winner = best((entry for entry in comparison.entries if entry.label in films and entry.label != "fixed"), "en_ttt")
    right = favourite if favourite in films else winner.label if winner else next(iter(films))
    return {
        "seed": next(iter(episodes.values()))["seed"],
        "frame_s": frame_s,
        "reach": round(reach),
        "links": [
            {
                "id": link["id"],
                "kind": link["kind"],
                "points": [[round(px - x), round(y - py)] for px, py in link["shape"]],
            }
            for link in links
        ],
        "gates": [places[gate] for gate in gates],
        "films": [{"label": label} | film for label, film in films.items()],
        "first": [list(films).index(label) for label in ("fixed" if "fixed" in films else next(iter(films)), right)],
    }
