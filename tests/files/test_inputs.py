import codecs
import gzip
import subprocess
import sys

import pytest

from pc_rllib.config.recipe import load_recipe
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.config.writing import scenario_text
from pc_rllib.files.seeds import parse_seeds
from support import files_of

CLEAN = "name: café\ngrid: {rows: 3}\ndemand:\n  scale: 0.001\n"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        gzip.compress(CLEAN.encode(), mtime=0),  # the bytes are in the id, which all workers must share
        CLEAN.replace("0.001", "1e-3").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    path = tmp_path / "mon scénario.yaml"
    path.write_bytes(content)
    scenario = load_scenario(path)
    assert (scenario.name, scenario.grid.rows, scenario.demand.scale) == ("café", 3, 0.001)


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("grid: {colums: 3}", "grid.colums: unknown key; did you mean columns?"),
        ("grid: {rows: 1000, columns: 1000}", "grid.rows: should be less than or equal to 40"),
        ("grid: {rows: true}", "grid.rows: is not a yes-or-no setting"),
        ("grid: {}\ndemand: {scale: nan}", "demand.scale: should be a finite number"),
        ("grid: {}\ndemand: {period_s: 86400, periods: 100}", "limit of 2,000,000 trips"),
        ("grid: {rows: 3, rows: 4}", 'line 1: found duplicate key "rows"'),
        ("grid: {}\nversion: 3", "version: should be 1 or 2"),
        ("grid:\n\trows: 3", "indent with spaces"),
        ("grid: &a [*a]", "refers to itself"),
        ("grid: " + "[" * 5000 + "]" * 5000, "nested deeper"),
        (BOMB, "counting aliases"),
        ("grid: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("", "is empty"),
        ("name: x", "give either `grid` or `sumocfg`"),
        ("grid: {}\ncordon: {exclude: [r9c9]}", "cordon.exclude: 'r9c9' is no cordon signal"),
    ],
    ids=range(15),
)
def test_a_bad_scenario_is_refused_with_its_file_key_and_cause(tmp_path, refused, text, expected):
    path = tmp_path / "bad.yaml"
    path.write_text(text)
    message = refused("evaluate", path, "--controllers", "fixed", "--out", tmp_path / "out")
    assert str(path) in message
    assert expected in message
    assert not (tmp_path / "out").exists()


def test_a_legacy_code_page_is_named_and_not_guessed(tmp_path, refused):
    (tmp_path / "a.yaml").write_bytes(CLEAN.encode("cp1252"))
    assert "line 1 is not valid utf-8" in refused("export", tmp_path / "a.yaml", "--out", tmp_path / "out")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("evaluate tinny", "did you mean tiny?"),
        ("evaluate tiny --controllers pid", "Known: marl, marl-async, marl-local, fixed, max-pressure"),
        ("evaluate tiny --controllers nowhere:Nothing", "cannot import"),
        ("evaluate tiny --controllers pathlib:Path", "must subclass GateController"),
        ("evaluate tiny --seeds 1,,2", "not a seed or a range"),
        ("evaluate tiny --seeds 5-1", "runs backwards"),
        ("evaluate tiny --seeds 1-1000000000", "limit of 10,000 seeds"),
        ("evaluate tiny --workers 0", "--workers: must be from 1"),
        ("evaluate tiny --set control.ks=0", "control.ks: should be greater than 0"),
        ("evaluate tiny --set control.ks", "expected KEY=VALUE"),
        ("evaluate tiny --controllers pi --sweep control.pi.kp=1,-1", "control.pi.kp: should be greater"),
        ("evaluate tiny --controllers fixed --sweep control.ks=1,2", "none of these controllers reads"),
        ("evaluate tiny --policy nowhere", "is not a policy folder"),
        ("train smoke --set learning.discount=1.5", "learning.discount: should be less than 1"),
        ("train smoke --set demand.scal=2", "demand.scal: unknown key"),
        ("train smoke --seed -1", "--seed: must be from 0"),
        ("calibrate tiny --budget -1", "--budget: must be from 0"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, refused, words, expected):
    assert expected in refused(*words.split(), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_refusal_imports_neither_ray_nor_torch(tmp_path):
    code = (
        "import sys; from pc_rllib.cli import main;"
        f"assert main(['evaluate', 'tiny', '--policy', 'nowhere', '--out', {str(tmp_path)!r}]) == 2;"
        "assert not {'ray', 'torch'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_somebody_elses_files_are_not_overwritten(tmp_path, refused):
    (tmp_path / "report.html").write_text("mine")
    before = files_of(tmp_path)
    assert "holds report.html" in refused("evaluate", "tiny", "--controllers", "fixed", "--out", tmp_path)
    assert files_of(tmp_path) == before


def test_seed_lists():
    assert parse_seeds("3-5, 42,4") == [3, 4, 5, 42]


def test_a_recipe_finds_its_scenario_beside_itself(tmp_path):
    (tmp_path / "own.yaml").write_text(CLEAN)
    (tmp_path / "recipe.yaml").write_text("scenario: own.yaml")
    loaded = load_recipe(tmp_path / "recipe.yaml", {"scenario.grid.lanes": 3, "control.ks": 9})
    assert (loaded.scenario.name, loaded.scenario.grid.lanes, loaded.scenario.control.ks) == ("café", 3, 9)


def test_a_bad_scenario_setting_is_blamed_on_the_recipe_or_the_flag_that_gave_it(tmp_path, refused):
    (recipe := tmp_path / "r.yaml").write_text("scenario: tiny\nscenario_settings: {grid: {rows: many}}\n")
    words = ("--out", tmp_path / "out")
    for other in ((), ("--set", "grid.columns=2")):
        message = refused("train", recipe, *other, *words)
        assert "r.yaml: scenario: tiny (as changed by scenario_settings): grid.rows" in message
    assert "tiny (as changed on the command line): grid" in refused("train", "smoke", "--set", "grid.rows=many", *words)


def test_the_paper_recipe_is_the_published_schedule():
    recipe = load_recipe("paper").recipe
    learning = recipe.learning
    assert (recipe.reward.delay, recipe.reward.spillback, recipe.reward.switching) == (1, 1, 1)
    assert (learning.batch_size, learning.replay_capacity, learning.loss) == (100, 50_000, "squared")
    assert (recipe.episodes, recipe.learning_signals, recipe.network.hidden) == (70, "north", (400,) * 4)
    assert (learning.updates_per_episode, learning.target_sync_updates) == (800, 100)
    assert (learning.discount, learning.learning_rate) == (0.95, 0.001)
    assert [recipe.epsilon.at(episode) for episode in (0, 25, 50, 69)] == pytest.approx([1, 0.51, 0.02, 0.02])


def test_a_written_scenario_reads_back_the_same(tmp_path):
    changes = {"name": '1e3: "x" #\n', "control.pi.ki": 1e-5, "cordon.phases": {"007": [0, 3]}}
    scenario = load_scenario("tiny").changed(changes)
    (tmp_path / "a.yaml").write_text(scenario_text(scenario, {}, ["two\nlines"]))
    assert load_scenario(tmp_path / "a.yaml").model_dump() == scenario.model_dump()
