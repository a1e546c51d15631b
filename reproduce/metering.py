"""The agents with the penalty against the other controllers, where a centre locks and where it does not."""

import numpy as np

from reproduce.cells import Cells, change_cell, finished, mean_cell, on_every_seed


def against_the_rest(name: str) -> Cells:
    entries = on_every_seed(f"metering/{name}")
    has_teleports = any(row["teleports"] for entry in entries.values() for row in entry.rows)
    cells = [
        [
            "Controller",
            "Finished",
            "Delay (s a trip)",
            *["Teleports"] * has_teleports,
            "EN-TTT of `marl` against it (%)",
        ]
    ]
    for label, entry in entries.items():
        teleports = [f"{np.mean([row['teleports'] for row in entry.rows]):.0f}"] * has_teleports
        change = change_cell(entries["marl"], entry)
        cells.append([f"`{label}`", finished(entry), mean_cell(entry, "delay_s", 1), *teleports, change])
    return cells
