"""The tables that compare the controllers on the grids, over several seeds."""

from collections.abc import Iterable

from pc_rllib.control.registry import baselines
from pc_rllib.report.statistics.estimates import MEASURES, Entry, compare, paired_difference
from reproduce.cells import (
    DEMANDS,
    SCENARIOS,
    Cells,
    change_cell,
    kept_comparison,
    mean_cell,
    on_every_seed,
    short_settings,
)
from reproduce.kept import kept_rows

_COSTS = [measure for measure in MEASURES if measure.column != "pn_ttd"]


def _outcome(entry: Entry) -> str:
    locks = entry.unfinished.total()
    mean = [mean_cell(entry, "en_ttt", 1e5)] * (locks < len(entry.rows))
    return ", ".join(mean + [f"{locks} locked"] * bool(locks))


def _name(entry: Entry) -> str:
    return ", ".join(filter(None, (f"`{entry.controller}`", short_settings(entry.variant))))


def closest_baseline(marl: Entry, entries: Iterable[Entry]) -> Entry:
    """On the seeds that both finished. A lock must not hide a baseline that is otherwise the strongest."""
    changes = (paired_difference(marl, entry, "en_ttt") for entry in entries if entry.controller in baselines())
    percents = {change.percent.mean: change.baseline for change in changes if change and change.percent}
    return percents[max(percents)]


def headline() -> Cells:
    """The agents against themselves without the penalty, and against the baseline that comes closest."""
    cells = [["Scenario", "`marl`", "`marl-local`", "Penalty (%)", "Closest baseline", "Its EN-TTT", "`marl` (%)"]]
    for name in SCENARIOS:
        entries = on_every_seed(name)
        marl, local = entries["marl"], entries["marl-local"]
        rival = closest_baseline(marl, entries.values())
        own = [_outcome(marl), _outcome(local), change_cell(marl, local)]
        cells.append([f"`{name}`", *own, _name(rival), _outcome(rival), change_cell(marl, rival)])
    return cells


def every_baseline() -> Cells:
    found = [on_every_seed(name) for name in SCENARIOS]
    labels = [label for label in ("marl", *baselines()) if any(label in entries for entries in found)]
    return [
        ["Controller", *(f"`{name}`" for name in SCENARIOS)],
        *([f"`{label}`", *(_outcome(own[label]) if label in own else "-" for own in found)] for label in labels),
    ]


def worth_of_the_penalty() -> Cells:
    """The same agents with the penalty against those without, in percent."""
    cells = [["Scenario", *(f"{measure.name} (%)" for measure in _COSTS)]]
    for name in SCENARIOS:
        entries = on_every_seed(name)
        cells.append([f"`{name}`", *(change_cell(entries["marl"], entries["marl-local"], m.column) for m in _COSTS)])
    return cells


def auto_against_a_number() -> Cells:
    cells = [["Scenario", "Ks", "Its EN-TTT", "`auto` (%)"]]
    for name in SCENARIOS:
        entries = on_every_seed(name)
        for numbered in (entry for label, entry in entries.items() if label.startswith("marl (ks=")):
            ks = float(numbered.variant.partition("=")[2])
            cells.append([f"`{name}`", f"{ks:,.0f}", _outcome(numbered), change_cell(entries["marl"], numbered)])
    return cells


def two_layers() -> Cells:
    """Each pair against the same controller over the inner signals' own programs, and against the other pair."""
    cells = [["Scenario", "Cordon", "Inside", "EN-TTT", "Against one layer (%)", "`marl` (%)"]]
    for name in DEMANDS:
        one_layer = on_every_seed(name)
        pairs = {
            e.label: (c.case.partition("=")[2], e) for c in compare(kept_rows(f"layers/{name}")) for e in c.entries
        }
        _, marl = pairs["marl"]
        for label, (inside, entry) in sorted(pairs.items(), key=lambda pair: pair[0] != "marl"):
            changes = change_cell(entry, one_layer[label]), change_cell(marl, entry)
            cells.append([f"`{name}`", f"`{label}`", f"`{inside}`", _outcome(entry), *changes])
    return cells


def differences(name: str) -> Cells:
    """The agents against each measure's best baseline, in percent."""
    comparison = kept_comparison(name)
    rivals = {m.column: rival for m in _COSTS if (rival := comparison.best_baseline(m.column))}
    agents = (entry for entry in comparison.entries if entry.controller not in baselines())
    return [
        ["Controller", *(f"{measure.name} (%)" for measure in _COSTS)],
        *([f"`{e.label}`", *(change_cell(e, rival, column) for column, rival in rivals.items())] for e in agents),
        ["Against", *(f"`{rival.label}`" for rival in rivals.values())],
    ]
