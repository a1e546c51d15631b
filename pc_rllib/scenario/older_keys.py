"""`cordon.exclude` and `inner`, translated into what the rest of the package knows."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from operator import attrgetter

from pc_rllib.errors import InputError
from pc_rllib.files.settings import suggest
from pc_rllib.scenario.assignment import Assignment, assign
from pc_rllib.scenario.network import Network
from pc_rllib.scenario.settings import OWN, Inner, Scenario

_INNER_SETTINGS = {  # by rule: the older key, and today's
    "actuated": ("actuated", "control.actuated"),
    "max-pressure": ("switch_margin", "control.max_pressure.switch_margin"),
}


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
        cordon = tuple(name for name in region.cordon if name not in excluded)
        if not cordon:
            raise InputError("cordon.exclude: leaves no signal to control")
        regions.append(
            replace(region, cordon=cordon, unmetered_entries=tuple(sorted({*region.unmetered_entries, *entries})))
        )
    return replace(network, regions=tuple(regions))


def with_inner_settings(settings: Scenario) -> Scenario:
    """The signals inside read their rule's section under `control`, so what `inner` sets for them moves there."""
    name, key = _INNER_SETTINGS.get(settings.inner.control, ("", ""))
    given = settings.inner.model_dump(exclude_defaults=True)
    if name not in given:
        return settings
    if attrgetter(key)(settings) not in (getattr(Inner(), name), getattr(settings.inner, name)):
        raise InputError(f"inner.{name}: is an older name for {key}, so give only one of them")
    return settings.changed({key: given[name], f"inner.{name}": Inner().model_dump()[name]})


def assignment(settings: Scenario, network: Network, not_driven: Mapping[str, str]) -> Assignment:
    """Each older key stands for entries of `drive.by_signal`, and gives way to those that are written there."""
    inner = settings.inner
    by_signal = dict.fromkeys(settings.cordon.exclude, OWN)
    if inner.control != OWN:
        inside = {name for region in network.regions for name in region.inside}
        if not inside:
            raise InputError("inner.control: there is no signal inside the cordon to control")
        _check("inner.signals", inner.signals or (), inside, "signal inside the cordon")
        by_signal |= dict.fromkeys(inner.signals or inside, inner.control)
    _check("control.own_programs", settings.control.own_programs, network.numbers, "signal that can be driven")
    drive = settings.drive.model_copy(update={"by_signal": by_signal | settings.drive.by_signal})
    return assign(drive, network, not_driven)
