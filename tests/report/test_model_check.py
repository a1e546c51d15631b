"""What a report says of the model before it judges a plan, from figures that are made by hand."""

import pytest

from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.search_parts import Option, Study
from pc_rllib.experiments.records.store import MEASURES, Store
from pc_rllib.experiments.search.candidate import OWN_PROGRAMS, Candidate
from pc_rllib.experiments.study.testing import NO_TELEPORTS
from pc_rllib.files.storage import open_folder
from pc_rllib.report.model.check import check_model
from pc_rllib.report.page.templates import template
from pc_rllib.report.study.verdict import study_verdict
from pc_rllib.sim.measures.totals import EpisodeResult

CITY = {"sumocfg": "city.sumocfg", "simulation": {"drain": True}}
INVENTED = CITY | {"sumocfg": None, "net": "map.osm"}
COUNTED = INVENTED | {"traffic": {"counts": ["counts.csv"]}}
PLAN = Candidate("marl", {"A": "marl"})
LOCKED = None  # in place of a delay


def save(store, episode, delay_s=100, flows=None, train_s=100, lost_s=(20, 20, 20, 20, 20), **more):
    """There are 1,000 trips, of which 100 are trains. `lost_s` is for each trip, at approaches of four signals."""
    row = dict.fromkeys((*MEASURES, "delay_s"), delay_s or 1) | {"delay_veh_h": (delay_s or 1) / 3.6, "teleports": 0}
    row |= {"status": "completed" if delay_s else "gridlock", "vehicles": 1000, "arrived": 1000 if delay_s else 400}
    modes = {"kind": ["class"] * 2, "group": ["passenger", "rail"], "trips": [900, 100], "delay_s": [100, train_s]}
    approaches = {"signal": list("AABCD"), "link": list("abcde"), "vehicles": [200] * 5}
    series = {"modes": modes, "approaches": approaches | {"lost_s": [1000.0 * each for each in lost_s]}}
    if flows:
        counted, simulated = zip(*flows, strict=True)
        series["counts"] = {"place": [f"<b>{n}" for n in range(len(flows))], "roads": ["a b"] * len(flows)}
        series["counts"] |= {"counted_veh_h": counted, "simulated_veh_h": simulated}
    for columns in series.values():
        columns["time_s"] = [60] * len(next(iter(columns.values())))
    return store.save("city", episode, EpisodeResult(row | more, series))


def checked(folder, *episodes, settings=CITY):
    store = Store(open_folder(folder))
    rows = [save(store, Episode("fixed", seed), **values) for seed, values in enumerate(episodes)]
    return check_model(store, rows, settings, {"c": "Mill Lane"})


def test_geh_is_of_the_mean_flow_and_a_movement_that_nobody_makes_is_no_fit(tmp_path):
    first, second = [(150, 40), (100, 50), (0, 0)], [(150, 60), (100, 150), (0, 0)]
    model = checked(tmp_path, {"flows": first}, {"flows": second}, settings=COUNTED)
    assert [flow.geh for flow in model.fit.flows] == [10, 0]  # the root of 2 * 100 ** 2 / 200
    assert model.findings == [
        "The model fits its counts badly: GEH is under 5 at 50% of 2 counts, and the usual test asks for 85%."
        " The worst is <b>0, with 50 vehicles an hour simulated and 150 counted."
    ]
    page = template("model/check.html.j2").render(model=model)
    assert page.count("<circle") == 2
    assert "&lt;b&gt;0" in page and "<b>" not in page


@pytest.mark.parametrize(
    "episode, finding",
    [
        ({"teleports": 5, "entry_wait_s": 50, "train_s": 890, "lost_s": (25, 25, 50, 0, 0)}, None),
        ({"delay_s": LOCKED}, "it did not clear on 1 of 1 seed"),
        ({"teleports": 6}, "move stuck vehicles ahead 6 times in 1,000 trips"),
        ({"entry_wait_s": 60}, "60% of the delay is spent waiting to enter"),
        ({"train_s": 2100}, "class rail make 10% of the trips and have 70% of the delay"),
        ({"lost_s": (20, 20, 55, 0, 0)}, "55% arises at one approach, Mill Lane at signal B"),
        ({"lost_s": (30, 30, 35, 0, 0)}, "60% arises at one junction, at signal A"),
    ],
)
def test_a_jam_or_one_source_of_most_delay_is_named(episode, finding, tmp_path):
    model = checked(tmp_path, episode)
    assert [finding in text for text in model.findings] == ([True] if finding else [])
    assert model.doubt is None


def verdict_of(folder, settings=CITY, own=None, ours=None, unaided=()):
    """The plan saves a quarter. `unaided` are its delay and today's on each seed with no teleports."""
    store, beside = Store(open_folder(folder)), Store(open_folder(folder / "no-teleports"))
    for seed in (1, 2, 3):
        save(store, Episode("fixed", seed), 200, **own or {})
        save(store, Episode("marl", seed), 148 + seed, **ours or {})
    for seed, delays_s in enumerate(unaided, 1):
        for candidate, delay_s in zip((PLAN, OWN_PROGRAMS), delays_s, strict=True):
            save(beside, candidate.with_settings(NO_TELEPORTS).episode(seed), delay_s)
    return study_verdict(
        store, list(store.rows().values()), Study(scenario=settings, options={"plan": Option(PLAN)}), {}
    )


@pytest.mark.parametrize(
    "settings, good_counts, headline",
    [
        (COUNTED, 17, "Change your signals."),
        (COUNTED, 16, "The model does not fit its counts, so do not act on this yet."),
        (INVENTED, None, "The traffic is invented, so do not act on this yet."),
    ],
)
def test_only_a_model_that_can_be_trusted_tells_anybody_to_change_their_signals(
    settings, good_counts, headline, tmp_path
):
    flows = good_counts and [(100, 100)] * good_counts + [(150, 50)] * (20 - good_counts)
    found = verdict_of(tmp_path, settings, {"flows": flows})
    assert found["text"][0].startswith(f"{headline} The plan saves 50.0 s")
    assert found["model"]["findings"][0] in found["text"]


@pytest.mark.parametrize(
    "teleports, unaided, kind, saving_s, words",
    [
        (150, (), "use", 35, "no time to run both with teleports off"),
        (150, [(150, LOCKED)] * 3, "use", 35, "cleared the network on 3 of 3 seeds, and your programs on 0"),
        (150, [(LOCKED, LOCKED)] * 3, "use", 35, "Before it locked, 400 trips arrived under the plan"),
        (150, [(LOCKED, 300), (150, 300)], "keep", 35, "cleared the network on 1 of 2 seeds, and your programs on 2"),
        (150, [(330, 300)], "keep", 35, "Where both did, it costs 10% of the delay"),
        (300, (), "keep", -10, "or 60.0 s a trip, and then costs 5% of the delay"),
        (300, [(150, LOCKED)] * 7, "use", None, "The verdict rests on those runs"),
        (300, [(199, 300), (200, 300), (201, 300)], "use", 100, "The verdict rests on those runs"),
    ],
)
def test_a_plan_pays_for_its_extra_teleports_and_runs_with_none_have_the_last_word(
    teleports, unaided, kind, saving_s, words, tmp_path
):
    found = verdict_of(tmp_path, own={"teleports": 100}, ours={"teleports": teleports}, unaided=unaided)
    assert (found["verdict"], found["saving_s"]) == (kind, pytest.approx(saving_s))
    assert words in " ".join(found["text"])
    assert found["options"]["plan"]["delays_s"] == pytest.approx({"1": 149, "2": 150, "3": 151})
