"""The controllers of one episode, each on its own signals. Every way of running them comes through here."""

from collections.abc import Iterable, Sequence

from pc_rllib.control.card import Card, Gating, Rule
from pc_rllib.control.controller import Controller, GateController, PhaseController
from pc_rllib.control.registry import LEARNED, controller_class, penalty_settings
from pc_rllib.errors import InputError
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.policy.inputs.kinds import Observation
from pc_rllib.policy.loaded import LoadedPolicy
from pc_rllib.policy.own import AgentController
from pc_rllib.scenario.assignment import Team
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import GENERAL, UNTOUCHED
from pc_rllib.sim.attachment import Attachment, Panel
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection, Floats

Compared = str | Card | type[Controller]  # a built-in controller's name or row, or a user's class


class _Agents(AgentController):
    """One of our policies, with no RLlib around it."""

    def __init__(self, scenario: PreparedScenario, policy: Policy, controller: str) -> None:
        super().__init__(scenario, policy.inputs, penalty_settings(scenario, controller))
        self._policy = LoadedPolicy(policy)

    def decide(self, observations: dict[str, Observation]) -> dict[str, Floats]:
        return self._policy.q_values(observations, self.configurations)


def _card(compared: Compared) -> Card:
    """A user's class is a rule with no meter."""
    found = controller_class(compared) if isinstance(compared, str) else compared
    if isinstance(found, Card):
        return found
    return Card(found.__name__, Rule(name="", in_words="", equipment="", kind=found), None, "", "")


def teams_under(scenario: PreparedScenario, compared: Compared) -> list[Team]:
    """The compared controller's team, then the others. One with nothing to act on is refused."""
    card = _card(compared)
    first, *others = scenario.assignment.teams_under(card.name)
    if issubclass(card.rule.kind or AgentController, AgentController):
        first = Team(card.name, first.signals.difference(scenario.settings.control.own_programs))
    first = _able_part(scenario, first, card, "--controllers")
    return [first, *(_able_part(scenario, team, _card(team.controller), "drive") for team in others)]


def _able_part(scenario: PreparedScenario, team: Team, card: Card, key: str) -> Team:
    """Without the signals whose programs rule out its way of acting. The scenario's notices name them."""
    kind = card.rule.kind or AgentController
    closes_gates = isinstance(card.meter, Gating) or issubclass(kind, GateController)
    if closes_gates and not scenario.watched.of(team.signals).gates:
        cause = "none of its signals has one" if scenario.network.regions else "the scenario has no region"
        raise InputError(f"{scenario.settings.source}: {key}: {team.controller} meters gates, and {cause}")
    if issubclass(kind, (AgentController, PhaseController)):
        return Team(team.controller, team.signals - scenario.with_own_rules)
    if not closes_gates:
        return team
    signals = team.signals - scenario.with_rings
    return Team(team.controller, signals if scenario.watched.of(signals).gates else frozenset())


def learned_signals(teams: Iterable[Team]) -> frozenset[str]:
    """Those that run the policy of the command."""
    return frozenset(signal for team in teams if team.controller in LEARNED for signal in team.signals)


def _policy_of(card: Card, policy: Policy | None) -> Policy:
    return policy if policy and not card.rule.policy else load_policy(card.rule.policy or GENERAL)


def at_agents_step(scenario: PreparedScenario, compared: Compared, policy: Policy | None) -> PreparedScenario:
    """A policy decides at the step that it was trained with, and so do the controllers beside it."""
    first, *others = teams_under(scenario, compared)
    cards = [_card(compared)] if first.signals else []
    cards += [_card(team.controller) for team in others if team.signals]
    for card in cards:
        if card.rule.kind is None:
            return scenario.at_step(_policy_of(card, policy).description.step_s)
    return scenario


def _controller(scenario: PreparedScenario, team: Team, card: Card, policy: Policy | None) -> Controller:
    scenario = scenario.for_team(team)
    if card.rule.kind is not None:
        return card(scenario)
    policy = _policy_of(card, policy)
    matched = team.signals.difference(policy.unmatched_signals(scenario))
    return _Agents(scenario.for_team(Team(card.name, matched)), policy, card.name)


class Crew:
    def __init__(
        self,
        scenario: PreparedScenario,
        teams: Sequence[Team],
        policy: Policy | None = None,
        first: Compared | None = None,
    ) -> None:
        """`first` is the first team's controller, where its name is not enough to make it."""
        self._controllers = [
            _controller(scenario, team, _card(first if first and team is teams[0] else team.controller), policy)
            for team in teams
            if team.signals
        ]
        self.signals = {signal for team in teams if team.controller != UNTOUCHED for signal in team.signals}
        self.detection = Detection(turns=False, each_second=False)
        self.programs: dict[str, list[str]] = {}
        self.notices: list[str] = []
        for controller in self._controllers:
            self.notices += controller.notices()
            self.detection |= controller.sumo_detection()
            self.programs |= controller.sumo_programs()
        self._panels: list[Panel] = []

    @classmethod
    def under(cls, scenario: PreparedScenario, compared: Compared, policy: Policy | None) -> "Crew":
        return cls(scenario, teams_under(scenario, compared), policy, compared)

    def act(self, attachment: Attachment) -> None:
        if not self._panels:
            self._panels = [Panel(attachment, controller.cordon) for controller in self._controllers]
        for controller, panel in zip(self._controllers, self._panels, strict=True):
            controller.act(panel)


def run_episode(
    scenario: PreparedScenario, compared: Compared, seed: int, gui: bool = False, policy: Policy | None = None
) -> EpisodeResult:
    scenario = at_agents_step(scenario, compared, policy)
    crew = Crew.under(scenario, compared, policy)
    with Simulation(scenario, seed, detection=crew.detection, gui=gui, programs=crew.programs) as simulation:
        simulation.notices += crew.notices
        while simulation.status is None:
            crew.act(simulation.attachment)
            simulation.advance()
        return simulation.result()
