"""Studies of the second release, which chose one controller for the cordon of one region."""

from collections.abc import Mapping
from typing import Any

from pc_rllib.scenario.settings import OWN_CLEARANCES, UNTOUCHED, Scenario


def study_of_today(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Its choice stands, and is tested further, until more minutes find it unclear."""
    if "links" not in stored or "regions" in stored:
        return dict(stored)
    state = {**stored, "regions": [stored["links"]], "mfds": {"": stored["mfd"]}, "due": []}
    if "choice" in stored:  # where no controller had beaten the own programs, the agents were tested
        state |= {"is_choosing": False, "was_chosen": stored["choice"] != UNTOUCHED}
        state["choice"] = "marl" if stored["choice"] == UNTOUCHED else stored["choice"]
    return state


def as_first_asked(settings: Scenario, recorded: Mapping[str, Any], overrides: Mapping[str, Any]) -> Scenario:
    """It gave a bare configuration the usual all-red."""
    if recorded and "regions" not in recorded and overrides.keys().isdisjoint(OWN_CLEARANCES):
        return settings.changed({"signals.all_red_s": recorded["signals"]["all_red_s"]})
    return settings
