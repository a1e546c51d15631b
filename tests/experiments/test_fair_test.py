"""The test of a plan on real SUMO, where teleports would flatter it."""

import pytest

import plain_city
from pc_rllib.experiments.records.search_parts import Option, Study
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.experiments.search.race import Racer
from pc_rllib.experiments.study.testing import NO_TELEPORTS_FOLDER, put_to_the_test
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.experiments.variants import Variants
from pc_rllib.files.storage import open_folder
from pc_rllib.report.study.verdict import is_clear, study_verdict
from support import ONE, prepared


def test_a_plan_that_leaves_a_side_street_to_the_teleports_is_run_without_them_and_answered(tmp_path):
    routes = (
        '<flow id="main" end="100" period="exp(0.4)"><route edges="A1B1 B1C1"/></flow>'
        '<flow id="side" end="60" period="10"><route edges="B0B1 B1B2"/></flow>'
    )
    short_reds = plain_city.program(
        "B1", (8, "GGgrrrGGgrrr"), (3, "yyyrrryyyrrr"), (8, "rrrGGgrrrGGg"), (3, "rrryyyrrryyy")
    )
    city = plain_city.write(
        tmp_path / "city", routes, {"time-to-teleport": 16}, short_reds, plain_city.network(signals="B1")
    )
    scenario = prepared(city.with_suffix(".sumocfg"), {"signals.min_green_s": 40})
    plan = Candidate("greedy", {"B1": "greedy"})
    variants = Variants(scenario, None, False)
    store, beside = (Store(open_folder(tmp_path / "out" / name)) for name in ("", NO_TELEPORTS_FOLDER))
    with Sweep(store, variants, ONE) as sweep:
        assert put_to_the_test(Racer(sweep, store), Racer(sweep.into(beside, variants), beside), plan, is_clear)

    rows, unaided = list(store.rows().values()), list(beside.rows().values())
    teleports = {name: [row["teleports"] for row in rows if row["controller"] == name] for name in ("greedy", "fixed")}
    assert min(teleports["greedy"]) > 2 > max(teleports["fixed"])
    assert len(unaided) >= 8 and not any(row["teleports"] for row in unaided)
    study = Study(scenario=scenario.settings.model_dump(mode="json"), options={"plan": Option(plan)})
    verdict = study_verdict(store, rows, study, {})
    assert verdict["verdict"] == "use"
    delays_s = {name: sum(row["delay_s"] for row in unaided if row["controller"] == name) for name in teleports}
    assert verdict["gain_percent"] == pytest.approx(100 * (1 - delays_s["greedy"] / delays_s["fixed"]))
    assert verdict["teleport_charge_s"] == pytest.approx(
        sum(300 * row["teleports"] / row["vehicles"] for row in rows) / len(teleports["greedy"])
    )
    assert f"cleared the network on {len(unaided) // 2} of {len(unaided) // 2} seeds" in " ".join(verdict["text"])
