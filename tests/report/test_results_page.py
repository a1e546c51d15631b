from importlib.metadata import version

import pytest

from pc_rllib.config.recipe import Recipe, load_recipe
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.control.registry import reads
from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.fingerprints import POLICY, SUMO
from pc_rllib.experiments.records.store import MEASURES, Store
from pc_rllib.files.settings import flatten
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.file import load_policy
from pc_rllib.report.statistics.estimates import compare
from pc_rllib.scenario.settings import why_idle
from pc_rllib.sim.measures.totals import EpisodeResult
from reproduce.as_published import DEMANDS, judged
from reproduce.cells import on_every_seed
from reproduce.kept import DOCS, keep, kept_record, kept_rows
from reproduce.metering import FULL_DEMANDS, against_closest_baseline
from reproduce.page import PAGES, filled
from support import prepared, write_evaluation


def settings_read(record, name):
    """The record's settings that the rows kept under this name depend on."""
    controllers = {row["controller"] for row in kept_rows(name)}
    scenario = load_scenario(record.scenario["name"])
    acting = {key: value for key, value in flatten(record.scenario).items() if not why_idle(scenario, key)}
    return {key: value for key, value in acting.items() if any(reads(c, key) for c in controllers)}


@pytest.mark.parametrize("path", PAGES)
def test_the_tables_are_those_of_the_kept_rows(path):
    page = path.read_text(encoding="utf-8")
    assert filled(page) == page
    assert filled(edited := page.replace("---: |", "--: |")) != edited


@pytest.mark.parametrize("name", [*FULL_DEMANDS, "twin"])
def test_the_kept_rows_are_of_the_shipped_policy_and_scenario(name):
    record = kept_record(f"metering/{name}")
    policy = load_policy("general") if name == "twin" else load_policy()
    assert record.fingerprints[POLICY] == policy.fingerprint
    used = settings_read(record, f"metering/{name}")
    assert used["control.ks"] == "auto"
    assert used.items() <= flatten(load_scenario(name).model_dump(mode="json")).items()
    assert record.fingerprints[SUMO] == version("eclipse-sumo")


@pytest.mark.parametrize("demand", FULL_DEMANDS)
def test_the_means_are_over_the_six_seeds_that_the_pages_name(demand):
    seeds = {tuple(row["seed"] for row in entry.rows) for entry in on_every_seed(f"metering/{demand}").values()}
    assert seeds == {tuple(range(15000, 40001, 5000))}


def test_the_kept_rows_of_the_general_policy_are_of_the_shipped_one_which_its_recipe_made():
    policy = load_policy("general")
    runs = [path for path in DOCS.glob("data/general/*/*") if path.is_dir() and path.parent.name != "earlier"]
    kept = {kept_record(f"general/{path.parent.name}/{path.name}").fingerprints[POLICY] for path in runs}
    assert kept == {policy.fingerprint}
    assert Recipe.model_validate(policy.description.recipe) == load_recipe("general").recipe


@pytest.mark.parametrize("demand", DEMANDS)
@pytest.mark.parametrize("kept_as", ["published", "red-limit"])
def test_the_rows_run_as_published_are_of_the_kept_policy(kept_as, demand):
    policy = load_policy(DOCS.parent / "reproduce/paper-policy")
    assert kept_record(f"{kept_as}/{demand}").fingerprints[POLICY] == policy.fingerprint


def test_a_built_in_recipe_made_the_grid_policy():
    assert Recipe.model_validate(load_policy().description.recipe) == load_recipe("grid").recipe


@pytest.mark.parametrize(
    ("status", "en_ttt", "expected"),
    [
        ("completed", 60, ["40.0", "`pi`", "held"]),
        ("stranded", 60, ["≤ 40.0", "`pi`", "unclear"]),
        ("stranded", 90, ["≤ 10.0", "`pi`", "not held"]),
        ("completed", 110, ["-10.0", "`pi`", "not held"]),
        ("gridlock", 10, ["-", "-", "not held"]),
    ],
)
def test_a_claim_on_one_seed_is_judged_against_the_best_baseline_that_finished(status, en_ttt, expected):
    episodes = (
        ("marl", status, en_ttt),
        ("pi", "completed", 100),
        ("fixed", "gridlock", 5),
        ("bang-bang", "stranded", 6),
        ("marl-local", "completed", 7),
    )
    rows = {own[0]: dict(zip(("controller", "status", "en_ttt"), own, strict=True)) for own in episodes}
    assert judged(rows, "en_ttt", 30) == expected


def test_the_closest_baseline_may_be_one_that_locked_on_another_seed():
    episodes = [
        *(("marl", 1, "completed", 10), ("pi", 1, "completed", 20), ("actuated", 1, "completed", 15)),
        *(("marl", 2, "completed", 10), ("pi", 2, "completed", 20), ("actuated", 2, "gridlock", 90)),
        *(("marl-local", 1, "completed", 9), ("fixed", 1, "gridlock", 5)),
    ]
    columns = ("controller", "seed", "status", "en_ttt")
    (comparison,) = compare(dict(zip(columns, episode, strict=True), case="", variant="") for episode in episodes)
    assert against_closest_baseline(comparison.entries[0], comparison.entries).baseline.controller == "actuated"


def test_kept_runs_add_up_unless_their_policies_differ(tmp_path, tiny):
    def run(seed, policy):
        folder = open_folder(tmp_path / f"run{seed}")
        write_evaluation(folder, tiny, fingerprints={POLICY: policy} if policy else {})
        result = EpisodeResult({"status": "completed"} | dict.fromkeys(MEASURES, seed), {})
        Store(folder).save("tiny", Episode("marl", seed), result)
        return folder.local_path

    keep(run(1, "a"), "kept", tmp_path)
    keep(run(2, None), "kept", tmp_path)
    with pytest.raises(InputError, match="policy"):
        keep(run(3, "b"), "kept", tmp_path)
    assert [row["en_ttt"] for row in Store(open_folder(tmp_path / "kept")).rows().values()] == [1, 2]


def test_a_retuned_setting_is_refused_only_while_kept_rows_depend_on_it(tmp_path):
    def run(name, ks, *episodes):
        folder = open_folder(tmp_path / name)
        write_evaluation(folder, prepared("tiny", {"control.ks": ks}))
        result = EpisodeResult({"status": "completed"} | dict.fromkeys(MEASURES, ks), {})
        for episode in episodes:
            Store(folder).save("tiny", episode, result)
        return folder.local_path

    keep(
        run("a", 1, Episode("fixed", 1), Episode("marl", 1), Episode("marl", 1, (("control.ks", 9),))), "kept", tmp_path
    )
    with pytest.raises(InputError, match=r"control\.ks"):
        keep(run("b", 2, Episode("marl", 2)), "kept", tmp_path)
    keep(run("c", 2, Episode("marl", 1), Episode("marl", 2)), "kept", tmp_path)
    assert [row["en_ttt"] for row in Store(open_folder(tmp_path / "kept")).rows().values()] == [1, 2, 2, 1]
