"""SUMO's own log of a signal's lights, and the times in it that safety rules are about."""

import itertools
import xml.etree.ElementTree as ET

from pc_rllib.policy.driving import run_episode

LOGGED = '<timedEvent type="SaveTLSStates" source="B1" dest="lights.xml"/>'
KEEP = {"simulation.keep_outputs": True}


def states_in(text):
    """One for each of SUMO's steps."""
    return [state.get("state") for state in ET.fromstring(text)]


def logged(scenario, controller):
    result = run_episode(scenario, controller, 1)
    return result.row, states_in(result.outputs["lights.xml"])


def runs(values):
    """Each value and how often it comes in a row, less the first and the last, which may be cut short."""
    return [(value, len(list(run))) for value, run in itertools.groupby(values)][1:-1]


def lights(states, index):
    return runs(state[index] for state in states)


def gaps(states, one, other):
    """From the end of either link's green to the start of the other's."""
    owners = runs("".join(name for name, n in (("a", one), ("b", other)) if state[n] in "Gg") for state in states)
    assert "ab" not in dict(owners)
    greens = [(place, owner) for place, (owner, _) in enumerate(owners) if owner]
    return [
        sum(seconds for _, seconds in owners[first + 1 : second])
        for (first, before), (second, after) in itertools.pairwise(greens)
        if before != after
    ]


def straight_to_red(states):
    return sum(a in "Gg" and b == "r" for pair in itertools.pairwise(states) for a, b in zip(*pair, strict=True))
