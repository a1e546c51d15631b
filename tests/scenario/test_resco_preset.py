"""RESCO's protocol, judged by SUMO's own log of the lights and its trip output."""

import itertools

import numpy as np
import pytest

import plain_city
from light_log import KEEP, LOGGED, logged
from pc_rllib.policy.driving import run_episode
from plain_city import flows, plain_trips
from support import prepared


def benchmark(folder, routes, **changes):
    """Its programs have yellows of 5 s, and it ends at 200 s."""
    net = plain_city.network("--tls.yellow.time", "5")
    plain_city.write(folder, routes, {"end": 200}, additional=LOGGED, net=net)
    return prepared(folder / "a.sumocfg", {"preset": "resco"} | changes)


@pytest.mark.parametrize("controller", ["greedy", "marl"])
def test_a_change_is_the_first_three_seconds_of_a_step_of_ten(tmp_path, controller):
    row, states = logged(benchmark(tmp_path, flows(40), **KEEP), controller)
    assert row["violations"] == 0
    yellow_times_s = [time_s for time_s, state in enumerate(states) if "y" in state]
    by_step = [list(times_s) for _, times_s in itertools.groupby(yellow_times_s, lambda time_s: time_s // 10)]
    assert len(by_step) > 3
    assert all([time_s % 10 for time_s in times_s] == [0, 1, 2] for times_s in by_step)
    assert all("G" in state or "y" in state for state in states)


def test_the_own_programs_are_measured_at_the_end_time_with_the_trips_that_never_set_off(tmp_path):
    row = run_episode(benchmark(tmp_path, flows(150)), "fixed", 1).row
    unfinished = ["--tripinfo-output.write-unfinished", "--tripinfo-output.write-undeparted"]
    trips = plain_trips(tmp_path, "--time-to-teleport", "-1", *unfinished)
    set_off = [trip for trip in trips if float(trip["depart"]) >= 0]
    assert row["arrived"] < len(set_off) < len(trips)
    assert (row["status"], row["end_time"]) == ("completed", 200)
    delays_s = [float(trip["timeLoss"]) + float(trip["departDelay"]) for trip in trips]
    assert row["delay_s"] == pytest.approx(np.mean(delays_s))
    assert row["trip_time_s"] == pytest.approx(np.mean([float(trip["duration"]) for trip in set_off]))
    assert row["waiting_time_s"] == pytest.approx(np.mean([float(trip["waitingTime"]) for trip in set_off]))


def test_a_value_that_the_preset_replaces_is_warned_of(tmp_path, capsys):
    scenario = benchmark(tmp_path, flows(5), **{"signals.step_s": 5})
    assert scenario.settings.signals.step_s == 10
    assert "signals.step_s: changes nothing" in capsys.readouterr().err
