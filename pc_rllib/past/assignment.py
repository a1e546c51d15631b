"""`cordon.exclude`, `inner` and `control.own_programs`, as parts of the assignment."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import suggest
from pc_rllib.scenario.assignment import Assignment, Team, assign
from pc_rllib.scenario.network import Network
from pc_rllib.scenario.settings import OWN, Scenario


def _check(key: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in sorted(set(names) - set(known)):
        raise InputError(f"{key}: {name!r} is no {kind}; {suggest(name, sorted(known))}")


def without_excluded(network: Network, settings: Scenario) -> Network:
    """An excluded signal is no part of the cordon, and its entries are not metered."""
    excluded = set(settings.cordon.exclude)
    _check("cordon.exclude", excluded, network.cordon_ids, "cordon signal")
    regions = []
    for number, region in enumerate(network.regions):
        entries = {gate.id for gate in network.of(excluded).gates if gate.region == number}
        if not (cordon := tuple(name for name in region.cordon if name not in excluded)):
            raise InputError("cordon.exclude: leaves no signal to control")
        regions.append(
            replace(region, cordon=cordon, unmetered_entries=tuple(sorted({*region.unmetered_entries, *entries})))
        )
    return replace(network, regions=tuple(regions))


def assignment(settings: Scenario, network: Network, not_driven: Mapping[str, str]) -> Assignment:
    """Each old key stands for entries of `drive.by_signal`, and gives way to those that are written there."""
    inner, drive, teams = settings.inner, settings.drive, []
    taken = set(settings.cordon.exclude)
    if inner.control != OWN:
        if not (inside := frozenset(name for region in network.regions for name in region.inside)):
            raise InputError("inner.control: there is no signal inside the cordon to control")
        _check("inner.signals", inner.signals or (), inside, "signal inside the cordon")
        own = {"max_pressure.switch_margin": inner.switch_margin, "actuated": inner.actuated.model_dump()}
        if signals := frozenset(inner.signals or inside).difference(drive.by_signal):
            teams.append(Team(inner.control, signals, own))
            taken |= signals
    drive = drive.model_copy(update={"by_signal": dict.fromkeys(taken, OWN) | drive.by_signal})
    found, handed_back = assign(drive, network, not_driven), frozenset(settings.control.own_programs)
    _check("control.own_programs", handed_back, network.numbers, "signal that can be driven")
    return Assignment(found.compared, (*found.teams, *teams), handed_back)
