"""A study from start to end. What each step settles goes into `run.json`, so that the same command resumes."""

import time
from dataclasses import asdict, replace
from typing import Any

from pc_rllib.errors import InputError
from pc_rllib.experiments.cluster.connection import Resources, cluster, likely_workers
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.evaluation import MAP_FILE, MAP_FORMAT_VERSION
from pc_rllib.experiments.records.run_file import read_run, refuse_changes, refuse_other_kinds, write_run
from pc_rllib.experiments.records.scenario_file import REGION_FILE, SCENARIO_FILE, region_text, text_for
from pc_rllib.experiments.records.store import Row
from pc_rllib.experiments.study import steps
from pc_rllib.experiments.study.first_look import first_look
from pc_rllib.experiments.study.plan import REPORT_S, Plan, check_minutes, episode_s_from_survey, make_plan
from pc_rllib.experiments.study.region import check_has_signals
from pc_rllib.experiments.sweep import Variants
from pc_rllib.past.policies import as_begun
from pc_rllib.past.runs import as_of_today
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.progress import say
from pc_rllib.scenario.city.survey import survey_files
from pc_rllib.scenario.prepared import Loaded, PreparedScenario, with_regions
from pc_rllib.scenario.settings import Scenario
from pc_rllib.storage import Folder

_POLICY = "policy"
_EPISODE_OVER_FIRST_RUN = 1.25  # controllers and measures
_SPARE_SHARE = 0.15  # of the time, for finding the demand at which a calm region fills


class Study:
    def __init__(
        self,
        out: Folder,
        settings: Scenario,
        loaded: Loaded,
        links: frozenset[str] | None,
        policy: Policy,
        minutes: float,
    ) -> None:
        """With no `links`, the region is proposed. Nothing is written yet."""
        self._out, self._settings, self._loaded, self._links, self._policy = out, settings, loaded, links, policy
        self._seconds = minutes * 60
        loaded.start.check_has_traffic(settings.sumocfg)
        check_has_signals(loaded, settings.source)
        if links is not None:
            with_regions(settings, loaded, [links])
        self._state = self._checked_state()

    def _checked_state(self) -> dict[str, Any]:
        run = read_run(self._out)
        if name := run.get("study", {}).get("scenario", {}).get("name"):  # a job's folder has a new one each time
            self._settings = self._settings.changed({"name": name})
        self._policy = as_begun(self._policy, run.get("study", {}).get("first_policy"))
        asked = {"scenario": self._settings.model_dump(mode="json"), "sumo_files": self._loaded.files.fingerprint}
        asked |= {"given_links": sorted(self._links or ()), "first_policy": self._policy.fingerprint}
        if "study" not in run:
            refuse_other_kinds(self._out, run, ("training", "evaluation", "calibration"))
            if REGION_FILE in self._out.names():
                raise InputError(f"{self._out}: already holds {REGION_FILE}; choose another --out")
            return asked | {"spent_s": 0.0}
        state: dict[str, Any] = run["study"]
        refuse_changes(self._out, as_of_today(state, self._settings, self._loaded.files), asked, "Choose another --out")
        written = self._out.read(SCENARIO_FILE)
        if written is not None and written.decode(errors="replace") not in state.get("scenario_files", ()):
            raise InputError(f"{self._out / SCENARIO_FILE}: has been edited; move it away, or choose another --out")
        return state

    def check_time(self, resources: Resources) -> None:
        if "plan" not in self._state:
            episode_s = episode_s_from_survey(
                survey_files(self._settings, self._loaded.files, self._loaded.start).vehicle_seconds
            )
            workers = likely_workers(resources)
            check_minutes(self._seconds / 60, episode_s, workers)
            first = "find the region" if self._links is None else "measure the MFD"
            say(f"A first run of the city will {first}. By a rough survey, the rest will be:")
            say(
                make_plan(self._seconds * (1 - _SPARE_SHARE) - episode_s, workers, episode_s, False).text(
                    self._seconds, workers
                )
            )

    def _left_s(self) -> float:
        return self._deadline - time.monotonic()

    def _settle(self, **found: Any) -> None:
        self._state |= found | {"spent_s": self._seconds - self._left_s()}
        write_run(self._out, read_run(self._out) | {"study": self._state})

    def _look(self) -> None:
        look = first_look(self._settings, self._loaded, self._links, _SPARE_SHARE * self._seconds)
        for line in look.findings:
            say(line)
        own = self._settings.control.critical_ttt
        self._settle()
        self._out.write_json(MAP_FILE, {"format_version": MAP_FORMAT_VERSION} | look.map)
        self._settle(
            links=list(look.scenario.cordon.protected_lanes),
            findings=look.findings,
            episode_s=look.run_s * _EPISODE_OVER_FIRST_RUN + 0.5,
            is_calm=look.fills_at != 1,
            mfd=asdict(look.mfd),
            settings={"control.critical_ttt": look.critical_ttt if own is None else own},
        )

    def _write_scenario(self, scenario: PreparedScenario) -> None:
        state, settings = self._state, scenario.settings
        own = {"policy": _POLICY} if state.get("is_fine_tuned") or settings.policy is None else {}
        if own and not state.get("is_fine_tuned"):
            self._policy.save(self._out / _POLICY)
        if self._links is None:
            self._out.write(REGION_FILE, region_text(state["links"]).encode())
            own["region.edges"] = REGION_FILE
        text = text_for(self._out, scenario, settings, ["Made by `pc-rllib study`.", *state["findings"]], own)
        self._settle(scenario_files=[text, *state.get("scenario_files", ())][:2])
        self._out.write(SCENARIO_FILE, text.encode())

    def run(self, resources: Resources, started_at: float) -> list[Row]:
        """Returns the episodes that failed. The caller holds the folder's lock."""
        out, state = self._out, self._checked_state()
        self._state, self._deadline = state, started_at + self._seconds - state["spent_s"]
        if "links" not in state:
            self._look()
        network = with_regions(self._settings, self._loaded, [frozenset(state["links"])])

        def variants() -> Variants:
            policy = load_policy(out / _POLICY) if state.get("is_fine_tuned") else self._policy
            found = Variants(replace(network, settings=self._settings.changed(state["settings"])), policy, False)
            found.unmatched(Episode("marl", 0))
            return found

        variants()  # refuses a policy that does not fit, before Ray starts
        try:
            with cluster(resources) as workers:
                resources = resources.with_workers(workers.processes)
                if "plan" not in state:
                    self._settle(
                        plan=asdict(make_plan(self._left_s(), workers.processes, state["episode_s"], state["is_calm"]))
                    )
                plan = Plan(**state["plan"])
                say(plan.text(max(self._left_s(), 0), workers.processes))
                if plan.fine_tuning and self._policy.sharing == "all" and "is_fine_tuned" not in state:
                    if policy := steps.fine_tuned(out / "fine-tuning", variants(), plan.fine_tuning, resources):
                        policy.save(out / _POLICY)
                    self._settle(is_fine_tuned=policy is not None)
                if plan.trials and "is_tuned" not in state:
                    found = steps.tuned(out / "calibration", variants(), plan, resources)
                    self._settle(settings=state["settings"] | found, is_tuned=True)
                if "choice" not in state:
                    self._settle(choice=steps.chosen(out / "choosing", variants(), plan, resources))
                self._write_scenario(variants().base)
                return steps.put_to_the_test(
                    out, variants(), state["choice"], resources, state["episode_s"], lambda: self._left_s() - REPORT_S
                )
        finally:
            self._settle()
