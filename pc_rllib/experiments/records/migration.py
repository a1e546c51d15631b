"""A `run.json` of format version 1 in today's layout. Nothing else knows what earlier releases recorded."""

from typing import Any

from pc_rllib.config.recipe import Recipe
from pc_rllib.config.scenario_file import ScenarioFile
from pc_rllib.config.stored_scenarios import with_defaults_of_version_1
from pc_rllib.experiments.records.fingerprints import ALL_SUMO_FILES, POLICY, SUMO
from pc_rllib.scenario.first_reading import FIRST_RULES

Content = dict[str, Any]

_RECIPE_THEN = {"max_episodes_per_round": 10_000, "episode_starts": "beginning"}


def _part(old: Content) -> Content:
    """A setting that did not exist yet gets the value that stands for how the run went."""
    settings = {key: value for key, value in old["scenario"].items() if key != "rules"}
    scenario = ScenarioFile.model_validate(with_defaults_of_version_1(settings))
    # Generated files have changed between releases for the same settings, so they could not be compared.
    is_users_city = scenario.sumocfg is not None and "rules" in old["scenario"]
    fingerprints = {POLICY: old.get("policy"), SUMO: old.get("sumo_version")}
    if is_users_city:
        fingerprints[ALL_SUMO_FILES] = old.get("sumo_files")
    return {
        "scenario": scenario.model_dump(mode="json"),
        "fingerprints": {name: fingerprint for name, fingerprint in fingerprints.items() if fingerprint},
        "is_closed": True,
    }


def _training(old: Content) -> Content:
    return _part(old) | {
        "is_closed": False,
        "recipe": Recipe.model_validate(_RECIPE_THEN | old["recipe"]).model_dump(mode="json"),
        "rules": old["scenario"].get("rules", FIRST_RULES),
        "seed": old["seed"],
        "workers": old.get("workers"),
    }


def _evaluation(old: Content) -> Content:
    regions = old.get("regions") or [{"name": "", "critical_ttt": old.get("critical_ttt")}]
    critical_ttts = {region["name"]: region["critical_ttt"] for region in regions if region["critical_ttt"]}
    unchanged = {key: old[key] for key in ("episodes", "drivers", "not_driven", "policy_source") if key in old}
    return _part(old) | unchanged | {"critical_ttts": critical_ttts}


def _option(old_plan: Content, tried: list[Content]) -> Content:
    candidate = {key: old_plan[key] for key in ("name", "controller", "runs")}
    candidate |= {"settings": old_plan["control"], "meters": bool(old_plan["control"])}
    for trial in tried:
        if (trial["runs"], trial["control"]) == (old_plan["runs"], old_plan["control"]):
            return {"candidate": candidate} | {key: trial[key] for key in ("saving_percent", "costs_percent")}
    return {"candidate": candidate}


def _study(old: Content) -> Content:
    study = _part(old) | {
        key: old[key] for key in ("minutes", "spent_s", "episode_s", "workers", "metering") if key in old
    }
    if "regions" in old:
        study["look"] = {key: old[key] for key in ("regions", "mfds", "findings")}
    elif "links" in old:
        study["look"] = {"regions": [old["links"]], "mfds": {"": old["mfd"]}, "findings": old["findings"]}
    if "chosen" in old:
        plans = {"plan": old["chosen"]} | old["beside"]
        study["options"] = {role: _option(plan, old["tried"]) for role, plan in plans.items()}
    elif "choice" in old:  # the second release chose one controller for the cordon
        study["lost_the_choice"] = old["choice"] == "fixed"
        controller = "marl" if study["lost_the_choice"] else old["choice"]
        study["options"] = {"plan": {"candidate": {"controller": controller}}}
    return study


def migrate(content: Content) -> Content:
    if content["format_version"] > 1:
        return content
    migrations = {"training": _training, "evaluation": _evaluation, "calibration": _part, "study": _study}
    parts = {kind: migration(content[kind]) for kind, migration in migrations.items() if kind in content}
    return parts | {"versions": content.get("versions", {})}
