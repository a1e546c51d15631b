"""What the first page of a study's report needs beside the verdict."""

import base64
from typing import Any

from pc_rllib.experiments.retiming import PLANS
from pc_rllib.experiments.search.outcomes import harms
from pc_rllib.experiments.study.ladder import RETIMED, RUNGS
from pc_rllib.report.figures.plan import colour_of
from pc_rllib.report.results import INSTALL, TIME_SPACE_FILE, Results
from pc_rllib.report.study.options import NAMES, Option
from pc_rllib.report.study.signal_map import signal_map


def _changes_nothing(option: Option) -> bool:
    """A study of new timings alone still tests a plan when it has found none."""
    return option["settings"].get(PLANS) == [] and set(option["runs"].values()) == {RETIMED}


def _shown_options(results: Results) -> list[str]:
    """Every rung that was open to the study, and then the other options that add something."""
    study, answer = results.record.study, results.verdict
    assert study is not None and answer is not None
    options = answer["options"]
    # Earlier releases had no ladder, so a rung that they lack was never tried.
    roles = [rung for rung in RUNGS if rung in options or not (study.only or study.is_closed)]
    is_of_interest = {
        "plan": True,
        "single": study.is_closed,
        "gentle": harms(answer["costs_percent"], answer["costs_s"]),
        "unmetered": answer["from_metering_percent"],
    }
    for role in options:
        shown = [study.options[other].candidate for other in roles if other in options]
        is_new = study.options[role].candidate not in shown
        if is_new and (is_of_interest.get(role) or (options[role]["lead_over_plan_s"] or 0) > 0):
            roles.append(role)
    return roles


def first_page(results: Results) -> dict[str, Any]:
    """The variables of its template."""
    answer = results.verdict
    assert answer is not None
    installed = results.installed_rungs
    has_installed_plan = answer["verdict"] == "use" and results.installed_controller == answer["controller"]
    folders = [f"{INSTALL}/{rung}/signals" for rung in installed if answer["options"][rung]["is_the_plan"]]
    if has_installed_plan:
        folders = [f"{INSTALL}/signals"]
    diagram = results.store.folder.read(f"{INSTALL}/{RETIMED}/{TIME_SPACE_FILE}") if RETIMED in installed else None
    has_changes = answer["options"] and not _changes_nothing(answer["options"]["plan"])
    return {
        "changes_nothing": _changes_nothing,
        "time_space_base64": diagram and base64.b64encode(diagram).decode(),
        "shown_options": _shown_options(results),
        "option_names": NAMES,
        "installed": installed,
        "has_installed_plan": has_installed_plan,
        "sheets": {name: f"{folder}/{name}" for folder in folders for name in (results.store.folder / folder).names()},
        "plan_map": signal_map(answer["signals"], results.map) if has_changes and results.map else None,
        "plan_colour": colour_of,
    }
