"""Generated towns, and joined signals read as whole paths."""

import xml.etree.ElementTree as ET

import pytest

import awkward_city
from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.first_reading import FIRST_RULES, as_learned
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection
from support import by_movement, plain_sumo_time, prepared


@pytest.fixture(scope="module")
def towns():
    return [prepared("town", {"town.seed": seed, "town.demand_s": 200}) for seed in range(101, 113)]


def test_a_seed_is_one_town_and_another_seed_another(towns):
    again = prepared("town", {"town.seed": 101, "town.demand_s": 200})
    assert (again.files, again.cordon) == (towns[0].files, towns[0].cordon)
    assert len({town.files.fingerprint for town in towns}) == len(towns)


def test_a_dozen_towns_have_all_that_real_ones_do(towns):
    signals = [signal for town in towns for signal in town.cordon.signals]
    legs = [leg.approach for signal in signals for leg in signal.legs]
    lights = {p.state[m.indices[0]] for s in signals for m in s.movements if m.turn == "l" for p in s.phases}
    assert {3, 4, 5} <= {len(signal.legs) for signal in signals}
    assert {1, 2, 3, 4} <= {leg.width for leg in legs}
    assert {"G", "g"} <= lights
    assert any(len(leg.lanes) < leg.width * len(leg.links) for leg in legs)  # a pocket
    assert any(signal.crossings for signal in signals)
    assert any(move.onward for signal in signals for move in signal.movements)
    assert any(town.cordon.unmetered_entries for town in towns)
    assert any(b'type="bus"' in town.files.contents["town.rou.xml"] for town in towns)
    assert {logic.kind for town in towns for logic in town.logics.values()} == {"static", "actuated"}
    assert len({signal.cycle_s for signal in signals}) > 20


def test_an_exported_town_runs_the_same_in_plain_sumo(towns, tmp_path):
    row = run_episode(towns[0], Fixed, 4).row
    assert row["arrived"] == row["vehicles"] > 100
    assert row["en_ttt"] == pytest.approx(plain_sumo_time(towns[0].export(4, tmp_path), 4, tmp_path), rel=0.01)


def test_every_light_of_a_town_is_on_some_movement(towns):
    for town in towns:
        net = read_network(town.files.network)
        for signal in town.cordon.signals:
            lit = {n for lane, _, n in net.getTLS(signal.id).getConnections() if not lane.getEdge().isSpecial()}
            lines = [line for move in signal.movements for line in (move.connections, *move.onward)]
            assert {index for line in lines for _, index in line} == lit


def test_only_training_takes_the_whole_family(tmp_path, refused):
    assert "town.seed: only training" in refused("evaluate", "towns", "--out", tmp_path / "out")


def test_a_movement_runs_through_a_joined_signal_and_its_vehicles_are_counted_on_it(tmp_path):
    awkward_city.build(tmp_path / "city", 1)
    trip = f'<trip id="a" depart="{awkward_city.BEGIN_S}" from="A_B1" to="B2_D" departLane="best"/>'
    (tmp_path / "city" / "démande.rou.xml.gz").write_text(f"<routes>{trip}</routes>")
    (tmp_path / "a.yaml").write_text(f"sumocfg: city/city.sumocfg\nregion: {{box: [{awkward_city.BOX}]}}")
    scenario = prepared(tmp_path / "a.yaml")
    cordon, signal = scenario.cordon, scenario.cordon.signals[1]
    assert {leg.approach.links[0] for leg in signal.legs} == {"A_B1", "n2_B1", "n3_B2", "e_B2", "D_B2"}
    assert not {"B1_B2", "B2_B1"} & {link for move in signal.movements for link in move.receiver.links}
    movement = cordon.movements[by_movement(cordon, {("A_B1", "B2_D"): 1}).argmax()]
    network = ET.fromstring(scenario.files.contents["net.xml"])
    inner = {int(link.get("linkIndex")) for link in network.findall("connection[@from='B1_B2'][@to='B2_D']")}
    assert (movement.turn, [{index for _, index in line} for line in movement.onward]) == ("r", [inner])
    with Simulation(scenario, 1, detection=Detection(queues=True)) as simulation:
        assert (simulation.advance().movement_vehicles == by_movement(cordon, {("A_B1", "B2_D"): 1})).all()
    first = as_learned(scenario, FIRST_RULES, [signal.id]).cordon.signals[1]
    assert {"B1_B2", "B2_B1"} < {leg.approach.links[0] for leg in first.legs}
