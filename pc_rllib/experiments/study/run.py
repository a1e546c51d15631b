"""A study's steps in order. Each records what it settled, so that a stopped study goes on to the same plan."""

import time
from collections.abc import Collection
from dataclasses import replace

from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.evaluation import MAP_FILE, MAP_FORMAT_VERSION, record_evaluation
from pc_rllib.experiments.records import fingerprints, search_parts
from pc_rllib.experiments.records.record import read_record
from pc_rllib.experiments.records.scenario_file import resumed, save_part, write_scenario
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.search.candidate import Candidate, distinct
from pc_rllib.experiments.search.clock import Clock
from pc_rllib.experiments.search.outcomes import costs, harms
from pc_rllib.experiments.search.race import Budget, Racer
from pc_rllib.experiments.study import ladder, learning, testing
from pc_rllib.experiments.study.budget import REPORT_S, check_minutes, plan_screening
from pc_rllib.experiments.study.choosing import Chooser, screening_traffic
from pc_rllib.experiments.study.first_look import first_look, selections, with_proposed
from pc_rllib.experiments.study.metering import when_it_pays
from pc_rllib.experiments.study.region import check_has_signals
from pc_rllib.experiments.study.scope import AGENTS, Scope
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.experiments.variants import Variants
from pc_rllib.files.storage import Folder
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.progress import counted, duration, say
from pc_rllib.scenario.city.survey import survey_files
from pc_rllib.scenario.drawing import map_of
from pc_rllib.scenario.prepared import PreparedScenario, load_network, region_links, with_regions
from pc_rllib.scenario.settings import GENERAL, UNTOUCHED, Scenario
from pc_rllib.workers.connection import Resources, likely_workers

SCREENING = "screening"  # the folder of the episodes for choosing
POLICY_COPY = "policy"
_EPISODE_OVER_FIRST_RUN = 1.3  # controllers and measures
_FIRST_LOOK_SHARE = 0.3  # of the time, at the most
_METERING_SHARE = 0.3  # for finding when metering would pay
_WRITTEN = ("region.", "region-", "install")  # how some names in its folder begin
_PLAIN = {"drive": None, "inner": None, "control.own_programs": ()}  # a plan says all of this anew


class Study:
    def __init__(
        self,
        out: Folder,
        settings: Scenario,
        policy: Policy,
        minutes: float,
        set_keys: Collection[str],
        only: str | None,
    ) -> None:
        """Checks the input. Nothing is written yet."""
        if stored := read_record(out).study:  # a job's folder has a new name each time
            settings = settings.changed({"name": stored.scenario["name"]})
        elif taken := [name for name in out.names() if name.startswith(_WRITTEN) or learning.writes(name)]:
            raise InputError(f"{out}: already holds {taken[0]}; choose another --out")
        self._out = out
        self._settings = settings
        self._policy = policy
        self._seconds = minutes * 60
        self._loaded = loaded = load_network(settings)
        self._given_regions = region_links(settings, loaded) if settings.has_region else None
        loaded.start.check_has_traffic(settings.sumocfg)
        check_has_signals(loaded, settings.source)
        as_given = with_regions(settings, loaded, self._given_regions or [])
        self._scope = Scope.of(as_given, only, has_cameras="sensing" not in set_keys)
        self._scope.refuse_unread(set_keys)
        if only:  # refuses a rung that has nothing to change
            self._scope.single_plans(as_given, agents_fit_all=True)
        wanted = search_parts.Study(
            scenario=settings.model_dump(mode="json"),
            fingerprints=fingerprints.of_scenario(settings, loaded.files) | {fingerprints.POLICY: policy.fingerprint},
            notices=as_given.notices,
            only=only,
            has_cameras=self._scope.has_cameras,
        )
        self._part = resumed(out, "study", wanted)

    def check_time(self, resources: Resources) -> None:
        if self._part.look is None:
            traffic = survey_files(self._settings, self._loaded.files, self._loaded.start)
            check_minutes(self._seconds / 60, traffic, len(self._loaded.logics), likely_workers(resources))

    def _save(self) -> None:
        self._part.spent_s = time.monotonic() - self._began_at
        save_part(self._out, "study", self._part)

    def _look(self) -> search_parts.Look:
        until = time.monotonic() + _FIRST_LOOK_SHARE * self._seconds
        first = first_look(self._settings, self._loaded, self._given_regions, raises_demand=False, until=until)
        say("\n".join(first.look.findings))
        self._part.episode_s = first.run_s * _EPISODE_OVER_FIRST_RUN + 0.5
        self._save()
        signals = map_of([], first.scenario.network)["signals"]  # the plan may change any of them
        self._out.write_json(MAP_FILE, {"format_version": MAP_FORMAT_VERSION} | first.map | {"signals": signals})
        return first.look

    def _plain_scenario(self, look: search_parts.Look) -> PreparedScenario:
        """With its regions, and no plan yet."""
        settings = self._settings
        if self._given_regions is None:
            settings = with_proposed(settings, len(look.regions))
        scenario = with_regions(settings.changed(look.critical_ttts), self._loaded, list(map(frozenset, look.regions)))
        return scenario.with_settings(scenario.settings.changed(_PLAIN))

    def _variants(self, scenario: PreparedScenario) -> Variants:
        learned = self._part.learned
        trained = {learned.folder: load_policy(self._out / learned.folder)} if learned else {}
        return Variants(scenario, self._policy, False, trained)

    def _learn(self, scenario: PreparedScenario, singles: dict[str, Candidate], resources: Resources) -> None:
        """Before the choice begins. A policy that the user named stays as it is."""
        part = self._part
        agents = learning.agents_among(singles)
        if agents is None or self._settings.policy != GENERAL or not part.is_choosing or part.rounds:
            return
        time_given = learning.Time(self._seconds, self._began_at + self._seconds, part.episode_s)
        try:
            part.learned = learning.train(self._out, self._variants(scenario), agents, resources, time_given)
        finally:
            self._save()

    def _take_better_agents(self) -> None:
        learned = self._part.learned
        self._scope = replace(self._scope, policy=learned.folder if learned and learned.is_kept else None)

    def _choose(
        self, racer: Racer, scenario: PreparedScenario, singles: dict[str, Candidate], look: search_parts.Look
    ) -> None:
        part = self._part
        clock = racer.clock
        if part.screening is None:
            episodes = clock.left_s / clock.episode_s * clock.workers
            window_s = self._settings.simulation.window_s
            part.screening = plan_screening(episodes, look.due, window_s[0] if window_s else scenario.start.begin_s)
            of_what = " of the busiest part of the demand" if part.screening.window_s else ""
            say(
                f"{duration(clock.left_s)} on {counted(clock.workers, 'worker')} allow about {episodes:.0f}"
                f" episodes. Up to {part.screening.share:.0%} of them go to choosing a plan, first on"
                f" {counted(part.screening.seeds, 'seed')}{of_what}, and the rest to testing it on fresh seeds"
            )
        if part.learned and (agents := learning.agents_among(singles)):
            part.learned = learning.race(racer, part.learned, agents, screening_traffic(part.screening))
            self._take_better_agents()
            singles = self._scope.single_plans(scenario, agents_fit_all=True)
        options = Chooser(racer, scenario, self._scope, part.screening).choose(singles, list(look.mfds.values()))
        if part.options and part.plan != options["plan"].candidate:  # the earlier plan's test says nothing of this one
            store = Store(self._out)
            store.set_aside([row for row in store.rows().values() if row["controller"] != UNTOUCHED])
            read_record(self._out).model_copy(update={"evaluation": None}).write(self._out)
        part.options = options
        part.is_choosing = False

    def _write_scenario(self, planned: PreparedScenario, look: search_parts.Look) -> None:
        if planned.settings.policy == POLICY_COPY:
            self._policy.save(self._out / POLICY_COPY)
        if self._given_regions is None:
            for name, content in selections(planned.settings, look).items():
                self._out.write(name, content)
        comments = ["Made by `pc-rllib study`.", f"The plan runs with --controllers {self._part.plan.controller}."]
        write_scenario(self._out, "study", self._part, planned, comments + look.findings)

    def _checking(self, scenario: PreparedScenario) -> Variants:
        """Only the runs on fresh seeds are shown by movement, so only they take the time to measure that."""
        return self._variants(replace(scenario, checks_movements=True))

    def _test(
        self, sweep: Sweep, planned: Variants, plain: Variants, clock: Clock, is_clear: testing.IsClear
    ) -> list[Row]:
        """Returns the rows on the fresh seeds."""
        store = Store(self._out)
        controller = self._part.plan.controller
        fresh = sweep.into(store, planned)
        record_evaluation(self._out, planned, [Episode(UNTOUCHED, 1), Episode(controller, 1)])
        say("Testing the plan against the own programs, on fresh seeds")
        kept = ladder.episodes_to_keep(clock, len(self._part.options.keys() & ladder.RUNGS))
        beside = Store(self._out / testing.NO_TELEPORTS_FOLDER)
        racers = Racer(fresh, store, clock), Racer(sweep.into(beside, plain), beside, clock)
        self._part.is_unclear = not testing.put_to_the_test(*racers, self._part.plan, is_clear, kept)
        rows = list(fresh.rows.values())
        record_evaluation(self._out, planned, [Episode(row["controller"], row["seed"]) for row in rows])
        return rows

    def _run_other_options(self, sweep: Sweep, scenario: PreparedScenario, clock: Clock, rows: list[Row]) -> None:
        part = self._part
        store = Store(self._out)
        own_rows = testing.fresh_rows(rows, UNTOUCHED)
        roles = ["plan", *ladder.RUNGS, "unmetered"]
        if harms(*costs(store, testing.fresh_rows(rows, part.plan.controller), store, own_rows)):
            roles.append("gentle")
        _, *others = distinct(part.options[role].candidate for role in roles if role in part.options)
        beside = Store(self._out / ladder.BESIDE)
        fields = [(Racer(sweep.into(beside, self._checking(scenario)), beside, clock), others)]
        if adaptive := part.options.get(ladder.ADAPTIVE):
            part.dead_road = ladder.busiest_adaptive_approach(store, own_rows, adaptive.candidate)
        if adaptive and part.dead_road:
            dead = Store(self._out / ladder.DEAD_DETECTION)
            variants = self._variants(ladder.with_dead_detection(scenario, part.dead_road))
            plan = replace(adaptive.candidate, name="adaptive control, with one approach's detection dead")
            fields.append((Racer(sweep.into(dead, variants), dead, clock), [plan]))
        say("Running the other options on the same seeds")
        ladder.run_beside(fields, own_rows)

    def run(
        self, resources: Resources, started_at: float, is_clear: testing.IsClear
    ) -> tuple[dict[str, PreparedScenario], list[Row]]:
        """Returns each option's scenario by its role, and the episodes that failed. The caller holds the lock."""
        from pc_rllib.experiments.records.tensorboard_log import log_sweep

        self._part = part = resumed(self._out, "study", self._part)  # another command may have held the lock
        self._began_at = started_at - part.spent_s
        if part.is_unclear and self._seconds > max(part.minutes * 60, part.spent_s + REPORT_S):
            say("The last answer was not clear, so the choice is open again")
            part.screening = None
            part.rounds = []
            part.is_choosing = True
            part.is_unclear = False
        part.minutes = max(self._seconds / 60, part.minutes)
        part.look = look = part.look or self._look()
        self._save()
        scenario = self._plain_scenario(look)
        singles = self._scope.single_plans(scenario, self._policy.sharing == "all")
        self._learn(scenario, singles, resources)
        self._take_better_agents()
        variants = self._variants(scenario)
        for plan in singles.values():
            variants.unmatched(plan.episode(0))  # refuses a policy that does not fit, before Ray starts
        store = Store(self._out / SCREENING)
        with Sweep(store, variants, resources) as sweep:
            sweep.callback(self._save)
            clock = Clock(self._began_at + self._seconds - REPORT_S, sweep.start_workers(), part.episode_s)
            if part.is_choosing:
                self._choose(Racer(sweep, store, clock, part.rounds, self._save), scenario, singles, look)
            planned = variants.as_asked(part.plan.episode(0))
            self._write_scenario(planned, look)
            rows = self._test(sweep, self._checking(planned), variants, clock, is_clear)
            self._run_other_options(sweep, scenario, clock, rows)
            part.episode_s = clock.episode_s
            part.workers = clock.workers
            is_known = part.plan.meters or part.metering.pays_from or part.metering.not_up_to
            if look.regions and part.screening and self._scope.allows(AGENTS) and not is_known:
                until = clock.now() + _METERING_SHARE * self._seconds
                traffic = screening_traffic(part.screening)
                racer = Racer(sweep, store, clock)
                part.metering = when_it_pays(racer, part.plan, scenario, self._scope, Budget(until, until), traffic)
        log_sweep(self._out, rows)
        scenarios = {role: variants.as_asked(option.candidate.episode(0)) for role, option in part.options.items()}
        return scenarios, [row for row in rows if row["status"] == "failed"]
