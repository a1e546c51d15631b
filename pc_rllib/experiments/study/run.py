"""A study's steps in order. Each records what it settled, so that a stopped study goes on to the same plan."""

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from pc_rllib.errors import InputError
from pc_rllib.experiments.calibration.mfd import Mfd
from pc_rllib.experiments.cluster.connection import Resources, likely_workers
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.evaluation import MAP_FILE, MAP_FORMAT_VERSION, record_evaluation
from pc_rllib.experiments.records.run_file import read_run, refuse_changes, refuse_other_kinds, write_run
from pc_rllib.experiments.records.scenario_file import SCENARIO_FILE, region_text, text_for
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.study import metering, testing
from pc_rllib.experiments.study.budget import REPORT_S, Clock, Screening, check_minutes, plan_screening
from pc_rllib.experiments.study.choosing import Chooser, Field, single_plans
from pc_rllib.experiments.study.first_look import first_look, with_proposed
from pc_rllib.experiments.study.outcomes import costs_percent, harms
from pc_rllib.experiments.study.plans import Plan, distinct
from pc_rllib.experiments.study.region import check_has_signals
from pc_rllib.experiments.sweep import Sweep, Variants
from pc_rllib.past.policies import as_begun
from pc_rllib.past.runs import as_of_today
from pc_rllib.past.studies import study_of_today
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.progress import counted, duration, say
from pc_rllib.scenario.city.survey import survey_files
from pc_rllib.scenario.drawing import map_of
from pc_rllib.scenario.prepared import Loaded, PreparedScenario, Regions, with_regions
from pc_rllib.scenario.settings import UNTOUCHED, Scenario, file_paths
from pc_rllib.storage import Folder

SCREENING, BESIDE = "screening", "beside"  # folders of episodes
_POLICY = "policy"
_EPISODE_OVER_FIRST_RUN = 1.3  # controllers and measures
_FIRST_LOOK_SHARE = 0.3  # of the time, at the most
_METERING_SHARE = 0.3  # for finding when metering would pay
_PLAIN = {"drive": None, "inner": None, "control.own_programs": ()}  # a plan says all of this anew

IsClear = Callable[[Sequence[Row], Sequence[Row]], bool]  # given the plan's rows and those of the own programs


class Study:
    def __init__(
        self, out: Folder, settings: Scenario, loaded: Loaded, regions: Regions | None, policy: Policy, minutes: float
    ) -> None:
        """With no `regions`, they are proposed. Nothing is written yet."""
        self._out, self._settings, self._loaded, self._regions, self._policy = out, settings, loaded, regions, policy
        self._seconds = minutes * 60
        loaded.start.check_has_traffic(settings.sumocfg)
        check_has_signals(loaded, settings.source)
        field = Field.of(with_regions(settings, loaded, regions or []))
        if not field.free and (regions or settings.drive.signals != "region"):
            raise InputError(f"{settings.source}: drive: leaves no signal for a study to choose for")
        self._state = self._checked_state()

    def _checked_state(self) -> dict[str, Any]:
        run = read_run(self._out)
        if name := run.get("study", {}).get("scenario", {}).get("name"):  # a job's folder has a new one each time
            self._settings = self._settings.changed({"name": name})
        self._policy = as_begun(self._policy, run.get("study", {}).get("first_policy"))
        asked = {"scenario": self._settings.model_dump(mode="json"), "sumo_files": self._loaded.files.fingerprint}
        given = [link for links in self._regions or () for link in sorted(links)]
        asked |= {"given_links": given, "first_policy": self._policy.fingerprint}
        if "study" not in run:
            refuse_other_kinds(self._out, run, ("training", "evaluation", "calibration"))
            if taken := [name for name in self._out.names() if name.startswith(("region.", "region-", "install"))]:
                raise InputError(f"{self._out}: already holds {taken[0]}; choose another --out")
            return asked | {"spent_s": 0.0}
        state = study_of_today(run["study"])
        refuse_changes(self._out, as_of_today(state, self._settings, self._loaded.files), asked, "Choose another --out")
        written = self._out.read(SCENARIO_FILE)
        if written is not None and written.decode(errors="replace") not in state.get("scenario_files", ()):
            raise InputError(f"{self._out / SCENARIO_FILE}: has been edited; move it away, or choose another --out")
        return state

    def check_time(self, resources: Resources) -> None:
        if "regions" not in self._state:
            traffic = survey_files(self._settings, self._loaded.files, self._loaded.start)
            check_minutes(self._seconds / 60, traffic, len(self._loaded.logics), likely_workers(resources))

    def _settle(self, **found: Any) -> None:
        self._state |= found | {"spent_s": self._seconds - (self._deadline - time.monotonic())}
        write_run(self._out, read_run(self._out) | {"study": self._state})

    def _remember(self, step: str, decide: Callable[[], Any]) -> Any:
        if step not in (steps := self._state.get("steps", {})):
            self._settle(steps=steps | {step: decide()})
        return self._state["steps"][step]

    def _look(self) -> None:
        until = time.monotonic() + _FIRST_LOOK_SHARE * self._seconds
        look = first_look(self._settings, self._loaded, self._regions, raises_demand=False, until=until)
        for line in look.findings:
            say(line)
        given = look.scenario.settings.of_regions("critical_ttt", len(look.mfds))
        signals = map_of([], look.scenario.network)["signals"]  # the plan may change any of them
        self._settle()
        self._out.write_json(MAP_FILE, {"format_version": MAP_FORMAT_VERSION} | look.map | {"signals": signals})
        self._settle(
            regions=[list(region.lanes) for region in look.scenario.network.regions],
            findings=look.findings,
            episode_s=look.run_s * _EPISODE_OVER_FIRST_RUN + 0.5,
            due=look.run.due,
            mfds={own.name: asdict(mfd) for own, mfd in zip(look.scenario.network.regions, look.mfds, strict=True)},
            settings={
                key: ttt for (key, ttt), own in zip(look.critical_ttts.items(), given, strict=True) if own is None
            },
        )

    def _network(self) -> PreparedScenario:
        """With its regions, and the user's own `drive`."""
        regions = list(map(frozenset, self._state["regions"]))
        settings = with_proposed(self._settings, len(regions)) if self._regions is None else self._settings
        return with_regions(settings.changed(self._state["settings"]), self._loaded, regions)

    def _write_scenario(self, scenario: PreparedScenario) -> None:
        state, settings = self._state, scenario.settings
        own = {"policy": _POLICY} if state.get("is_fine_tuned") or settings.policy is None else {}
        if own and not state.get("is_fine_tuned"):
            self._policy.save(self._out / _POLICY)
        if self._regions is None:
            selections = {key: path.name for key, path in file_paths(settings).items() if key.endswith(".edges")}
            for name, links in zip(selections.values(), state["regions"], strict=True):
                self._out.write(name, region_text(links).encode())
            own |= selections
        comments = [
            "Made by `pc-rllib study`.",
            f"The plan runs with --controllers {state['choice']}.",
            *state["findings"],
        ]
        text = text_for(self._out, scenario, settings, comments, own)
        self._settle(scenario_files=[text, *state.get("scenario_files", ())][:2])
        self._out.write(SCENARIO_FILE, text.encode())

    def _choose(self, sweep: Sweep, variants: Variants, field: Field, clock: Clock) -> None:
        state = self._state
        if "screening" not in state:
            episodes = max(clock.left_s, 0) / clock.episode_s * clock.workers
            screening = plan_screening(episodes, state["due"], self._loaded.start.begin_s)
            self._settle(screening=asdict(screening))
            part = " of the busiest part of the demand" * bool(screening.window_s)
            say(
                f"{duration(max(clock.left_s, 0))} on {counted(clock.workers, 'worker')} allow about {episodes:.0f}"
                f" episodes. Up to {screening.share:.0%} of them go to choosing a plan, first on"
                f" {counted(screening.seeds, 'seed')}{part}, and the rest to testing it on fresh seeds"
            )
        chooser = Chooser(sweep, Store(self._out / SCREENING), variants, field, clock, self._remember)
        choice = chooser.choose(Screening(**state["screening"]), [Mfd(**own) for own in state["mfds"].values()])
        if "choice" in state and state.get("chosen") != choice.plan.record():
            store = Store(self._out)
            store.set_aside([row for row in store.rows().values() if row["controller"] != UNTOUCHED])
            write_run(self._out, {key: own for key, own in read_run(self._out).items() if key != "evaluation"})
        beside = choice.beside | ({"unmetered": metering.unmetered(choice.plan)} if choice.plan.meters else {})
        self._settle(
            choice=choice.plan.controller,
            chosen=choice.plan.record(),
            beside={role: plan.record() | {"variant": plan.episode(0).variant} for role, plan in beside.items()},
            tried=choice.tried,
            is_choosing=False,
        )

    def _look_beside(self, sweep: Sweep, fresh: Sweep, variants: Variants, field: Field, clock: Clock) -> None:
        """At the other options, and then at when metering would pay."""
        state, store, chosen = self._state, Store(self._out), Plan.from_record(self._state["chosen"])
        rows, own = testing.fresh_rows(fresh, state["choice"])
        is_harmful = bool(harms(costs_percent(store, rows, store, own)))
        roles = ["gentle"] * is_harmful + ["unmetered", "retimed", "single"]
        others = [Plan.from_record(state["beside"][role]) for role in roles if role in state["beside"]]
        testing.run_beside(sweep.into(Store(self._out / BESIDE), variants), clock, distinct(others, [chosen]), own)
        if chosen.meters or not state["regions"] or state.get("metering", {}).keys() > {"of"}:
            return
        kept_s, window_s = max(clock.left_s - _METERING_SHARE * self._seconds, 0), state["screening"]["window_s"]

        def run(plans: Sequence[Plan], seed: int, changes: dict[str, Any]) -> list[Row]:
            changes = changes | ({"simulation.window_s": tuple(window_s)} if window_s else {})
            episodes = [plan.episode(seed, changes) for plan in plans]
            fits = episodes and clock.fitting(sweep, [episodes], clock.left_s - kept_s, 2 * state["screening"]["cost"])
            return clock.run(sweep, episodes, clock.left_s - kept_s, cost=0) if fits else []

        found = metering.when_it_pays(run, Store(self._out / SCREENING), chosen, variants.base, field.free)
        self._settle(metering=found)

    def run(self, resources: Resources, started_at: float, is_clear: IsClear) -> tuple[PreparedScenario, list[Row]]:
        """Returns the scenario with the plan, and the episodes that failed. The caller holds the folder's lock."""
        from pc_rllib.experiments.records.tensorboard_log import log_sweep

        out, state = self._out, self._checked_state()
        self._state, self._deadline = state, started_at + self._seconds - state["spent_s"]
        has_more_time = self._seconds > max(state.get("minutes", 0) * 60, state["spent_s"] + REPORT_S)
        if has_more_time and state.get("is_clear") is False:
            say("The last answer was not clear, so the choice is open again")
            state.pop("screening", None)
            state |= {"steps": {}, "is_choosing": True, "is_clear": None}
        state["minutes"] = max(self._seconds / 60, state.get("minutes", 0))
        if "regions" not in state:
            self._look()
        network = self._network()
        if "choice" in state and "chosen" not in state and self._seconds - state["spent_s"] < 3 * REPORT_S:
            return network, []  # an earlier release's rows stay as they are, unless there is time to run them again
        policy, field = load_policy(out / _POLICY) if state.get("is_fine_tuned") else self._policy, Field.of(network)
        variants = Variants(network.with_settings(network.settings.changed(_PLAIN)), policy, False)
        for plan in single_plans(variants, field).values():
            variants.unmatched(plan.episode(0))  # refuses a policy that does not fit, before Ray starts
        try:
            with Sweep(Store(out / SCREENING), variants, resources) as sweep:
                clock = Clock(self._deadline - REPORT_S, sweep.start_workers(), state["episode_s"])
                if state.get("is_choosing", True):
                    self._choose(sweep, variants, field, clock)
                if "chosen" in state:
                    network = variants.as_asked(Plan.from_record(state["chosen"]).episode(0))
                self._write_scenario(network)
                fresh, choice = sweep.into(Store(out), Variants(network, policy, False)), state["choice"]
                record_evaluation(out, Variants(network, policy, False), [Episode(UNTOUCHED, 1), Episode(choice, 1)])
                say("Testing the plan against the own programs, on fresh seeds")
                testing.put_to_the_test(fresh, clock, choice, lambda: is_clear(*testing.fresh_rows(fresh, choice)), 2)
                ran = [Episode(row["controller"], row["seed"]) for row in fresh.rows.values()]
                record_evaluation(out, Variants(network, policy, False), ran)
                self._settle(is_clear=is_clear(*testing.fresh_rows(fresh, choice)))
                if "chosen" in state:
                    self._look_beside(sweep, fresh, variants, field, clock)
                self._settle(episode_s=clock.episode_s, workers=clock.workers)
        finally:
            self._settle()
        log_sweep(out, fresh.rows.values())
        return network, [row for row in fresh.rows.values() if row["status"] == "failed"]
