"""The controllers of one episode, each on its own signals. Every way of running them comes through here."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

from pc_rllib.control.controller import Controller, GateController
from pc_rllib.control.learned import penalty_settings
from pc_rllib.control.penalty import Penalty
from pc_rllib.control.registry import LEARNED, cards, controller_class
from pc_rllib.errors import InputError
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.policy.inputs.kinds import Observation
from pc_rllib.policy.own import AgentController
from pc_rllib.scenario.assignment import Team
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import GENERAL
from pc_rllib.sim.attachment import Attachment, Panel
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection, Floats

Compared = str | type[Controller]  # a built-in controller's name, or a class


class _Agents(AgentController):
    """One of our policies, with no RLlib around it."""

    def __init__(self, scenario: PreparedScenario, policy: Policy, controller: str) -> None:
        from pc_rllib.policy.networks.torch_networks import loaded_networks  # baselines do without torch

        super().__init__(scenario, policy.inputs, Penalty(*penalty_settings(scenario, controller) or ([], 1, 1, 1)))
        self._inputs, self._networks = policy.inputs, loaded_networks(policy)
        self._groups = defaultdict(list)
        for signal in self.cordon.signals:
            self._groups[policy.network_for(signal)].append(signal)

    def decide(self, observations: dict[str, Observation]) -> dict[str, Floats]:
        scores: dict[str, Floats] = {}
        for name, signals in self._groups.items():
            q_values = self._networks[name].infer(self._inputs.batch([observations[signal.id] for signal in signals]))
            scores |= {s.id: own[: len(s.phases)] for s, own in zip(signals, q_values.numpy(), strict=True)}
        return scores


def _name_and_kind(compared: Compared) -> tuple[str, type[Controller] | None]:
    if isinstance(compared, str):
        return compared, None if compared in (*LEARNED, GENERAL) else controller_class(compared)
    return next((name for name, card in cards().items() if card.kind is compared), compared.__name__), compared


def teams_under(scenario: PreparedScenario, compared: Compared) -> list[Team]:
    """The compared controller's team, then the others. One with nothing to act on is refused."""
    name, kind = _name_and_kind(compared)
    teams = scenario.assignment.teams_under(name, is_agents=kind is None or issubclass(kind, AgentController))
    for team in teams:
        card, is_compared = cards().get(team.controller), team is teams[0]
        needs_gates = card.needs_gates if card else is_compared and issubclass(kind or object, GateController)
        if needs_gates and not scenario.watched.of(team.signals).gates:
            cause = "none of its signals has one" if scenario.network.regions else "the scenario has no region"
            key = "--controllers" if is_compared else "drive"
            raise InputError(f"{scenario.settings.source}: {key}: {team.controller} meters gates, and {cause}")
    return teams


def learned_signals(teams: Iterable[Team]) -> frozenset[str]:
    """Those that run the policy of the command."""
    return frozenset(signal for team in teams if team.controller in LEARNED for signal in team.signals)


def _controller(
    scenario: PreparedScenario, team: Team, kind: type[Controller] | None, policy: Policy | None
) -> Controller:
    if kind is not None:
        return kind(scenario.for_team(team))
    policy = load_policy(GENERAL) if team.controller == GENERAL or policy is None else policy
    matched = team.signals.difference(policy.unmatched_signals(scenario.for_team(team)))
    return _Agents(scenario.for_team(replace(team, signals=matched)), policy, team.controller)


class Crew:
    def __init__(
        self,
        scenario: PreparedScenario,
        teams: Sequence[Team],
        policy: Policy | None = None,
        first: type[Controller] | None = None,
    ) -> None:
        """`first` is the class of the first team's controller, where that is not a built-in one."""
        kinds = [first if first and team is teams[0] else _name_and_kind(team.controller)[1] for team in teams]
        self._controllers = [
            _controller(scenario, *pair, policy) for pair in zip(teams, kinds, strict=True) if pair[0].signals
        ]
        self.detection = reduce(
            or_, (own.sumo_detection() for own in self._controllers), Detection(False, each_second=False)
        )
        self.programs = {name: text for own in self._controllers for name, text in own.sumo_programs().items()}
        self._panels: list[Panel] = []

    @classmethod
    def under(cls, scenario: PreparedScenario, compared: Compared, policy: Policy | None) -> "Crew":
        return cls(scenario, teams_under(scenario, compared), policy, _name_and_kind(compared)[1])

    def act(self, attachment: Attachment) -> None:
        self._panels = self._panels or [Panel(attachment, controller.cordon) for controller in self._controllers]
        for controller, panel in zip(self._controllers, self._panels, strict=True):
            controller.act(panel)


def run_episode(
    scenario: PreparedScenario, compared: Compared, seed: int, gui: bool = False, policy: Policy | None = None
) -> EpisodeResult:
    crew = Crew.under(scenario, compared, policy)
    with Simulation(scenario, seed, detection=crew.detection, gui=gui, programs=crew.programs) as simulation:
        while simulation.status is None:
            crew.act(simulation.attachment)
            simulation.advance()
        return simulation.result()
