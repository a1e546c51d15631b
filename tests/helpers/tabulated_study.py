"""A study's folder from a table of delays, so that each kind of verdict and sheet can be had with no search."""

from dataclasses import replace

import plain_city
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.parts import Evaluation
from pc_rllib.experiments.records.record import Record
from pc_rllib.experiments.records.search_parts import Look, Option, Study
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.search.candidate import OWN_PROGRAMS
from pc_rllib.experiments.study import ladder
from pc_rllib.experiments.study.testing import NO_TELEPORTS, NO_TELEPORTS_FOLDER
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.driving import run_episode
from pc_rllib.report.page.writing import write_page
from pc_rllib.report.results import read_results
from pc_rllib.report.study.install import write_install
from pc_rllib.scenario.drawing import map_of


def _nema(signal):
    parameters = {"ring1": "1,2,0,4", "ring2": "5,6,0,4", "barrierPhases": "4,4", "barrier2Phases": "2,6"}
    parameters |= {"coordinate-mode": "true", "total-cycle-length": 80, "minRecall": "2,6"}
    lines = [f'<param key="{key}" value="{value}"/>' for key, value in parameters.items()]
    phases = {1: ("rrrrrGrrrrrr", 8), 2: ("rrrrrrrrrGGr", 30), 5: ("rrrrrrrrrrrG", 12), 6: ("rrrGGrrrrrrr", 26)}
    for number, (state, most_s) in (phases | {4: ("GGgrrrGGgrrr", 27)}).items():
        times = f'minDur="5" maxDur="{most_s}" vehext="2" yellow="3" red="2"'
        lines.append(f'<phase duration="99" name="{number}" state="{state}rrrr" {times}/>')
    return f'<tlLogic id="{signal}" type="NEMA" programID="rings" offset="0">{"".join(lines)}</tlLogic>'


def with_a_stage_for_pedestrians(folder):
    """A city with crossings, whose signal B1 gives them all 24 s of their own. C1 has a NEMA program."""
    north, east = "gGgrrrgGgrrrrGrG", "rrrgGgrrrgGgGrGr"
    steps = [(30, north), (3, "yyyrrryyyrrrrrrr"), (30, east), (3, "rrryyyrrryyyrrrr"), (24, "r" * 12 + "GGGG")]
    net = plain_city.network("--sidewalks.guess", "--crossings.guess")
    programs = plain_city.program("B1", *steps, (6, "r" * 16)) + _nema("C1")
    return plain_city.city(folder, net=net, additional=programs)


def one_episode(scenario):
    """It lends its series to every row of the table."""
    return run_episode(replace(scenario, checks_movements=True), "fixed", 1)


def save_rows(store, episode, plan, outcomes):
    """An outcome is a delay, which if negative stands for a gridlock, or else the values of the row."""
    for seed, outcome in enumerate(outcomes, 1):
        values = outcome if isinstance(outcome, dict) else {"delay_s": abs(outcome)}
        status = "gridlock" if not isinstance(outcome, dict) and outcome < 0 else "completed"
        row = episode.row | {"status": status, "delay_veh_h": values["delay_s"] / 4} | values
        store.save("city", plan(seed), replace(episode, row=row))


def write_study(out, scenario, episode, own, options, plan_role, dead=(), unaided=(), **part):
    """`own` are the own programs' outcomes, and `options` has each role's candidate and outcomes.

    `unaided` are the outcomes of the plan and of the own programs with teleports off.
    """
    folder = open_folder(out)
    plan, outcomes = options[plan_role]
    save_rows(Store(folder), episode, lambda seed: Episode("fixed", seed), own)
    save_rows(Store(folder), episode, lambda seed: Episode(plan.controller, seed), outcomes)
    for candidate, outcomes in options.values():
        if candidate != plan:
            save_rows(Store(folder / ladder.BESIDE), episode, candidate.episode, outcomes)
    if dead:
        save_rows(Store(folder / ladder.DEAD_DETECTION), episode, options["adaptive"][0].episode, dead)
    for candidate, outcomes in zip((plan, OWN_PROGRAMS), unaided, strict=False):
        save_rows(Store(folder / NO_TELEPORTS_FOLDER), episode, candidate.with_settings(NO_TELEPORTS).episode, outcomes)
    candidates = {"plan": plan} | {role: candidate for role, (candidate, _) in options.items()}
    scenarios = {
        role: scenario.with_settings(scenario.settings.changed(candidate.changes))
        for role, candidate in candidates.items()
    }
    study = Study(
        scenario=scenario.settings.model_dump(mode="json"),
        options={role: Option(candidate) for role, candidate in candidates.items()},
        look=Look([], {}, []),
        dead_road=plain_city.WEST_EAST.split()[1],
        **part,
    )
    planned = scenarios["plan"].settings.model_dump(mode="json")
    Record(study=study, evaluation=Evaluation(scenario=planned)).write(folder)
    signals = map_of([], scenario.network)["signals"]
    folder.write_json("map.json", {"format_version": 1} | scenario.map | {"signals": signals})
    write_install(scenarios, read_results(folder))
    return write_page(read_results(folder))
