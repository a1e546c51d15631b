"""What a recipe's keys mean, and that each acts or is refused."""

import pytest

import pc_rllib
from pc_rllib.config.recipe import load_recipe
from pc_rllib.policy.file import load_policy
from pc_rllib.policy.reward import Pay


def paid(recipe, overrides=None):
    return Pay(load_recipe(recipe, overrides).recipe.reward).weights


def test_a_given_reward_is_whole_and_a_dotted_key_changes_one_term(tmp_path):
    demo = {"throughput": 1, "pressure": 2.5, "queue": 0.2, "long_wait": 0.1}
    assert paid("smoke") == paid("paper") == {"delay": 1, "spillback": 1, "switching": 1}
    assert paid("demo") == demo
    assert paid("city") == paid("general")
    assert paid("demo", {"reward.queue": 3}) == demo | {"queue": 3}
    assert paid("demo", {"reward": {"queue": 3}}) == paid("smoke", {"reward.queue": 3}) == {"queue": 3}
    for recipe in ("demo", "smoke"):
        assert paid(recipe, {"reward": {"own_term": "a:b"}}) == paid(recipe) | {"own_term": 1}
    for first_line in ("scenario: tiny", "based_on: city"):
        (tmp_path / "mine.yaml").write_text(f"{first_line}\nreward: {{queue: 3}}")
        assert paid(tmp_path / "mine.yaml") == {"queue": 3}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [({"episodes": 9}, 1), ({"episodes": 29}, 2), ({}, 6), ({"max_episodes_per_round": 32}, 32)],
)
def test_a_round_holds_a_tenth_of_the_episodes_unless_the_recipe_says_otherwise(changes, expected):
    assert load_recipe("fast", changes).recipe.largest_round == expected


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("smoke reward.switching=0", "reward: has no term"),
        ("demo reward.max_yellows=5", "reward.max_yellows: has no effect while reward.switching is 0"),
        ("demo reward.function=math:sqrt reward.queue=1", "reward.queue: has no effect while reward.function"),
        ("smoke learning.grad_clip_by=value", "learning.grad_clip_by: has no effect while learning.grad_clip is null"),
        ("smoke epsilon.by_steps=[[0,1]] epsilon.end=0.1", "epsilon.end: has no effect while epsilon.by_steps"),
        ("general observation.red_time=true", "observation.red_time: has no effect while network.kind"),
        ("general evaluation.scenario=tiny", "evaluation.scenario: has no effect while evaluation.every_episodes"),
        ("general observation.action_mask=true", "observation.action_mask: has no effect while observation.look_ahead"),
        ("fast evaluation.seeds=3", "evaluation.seeds: has no effect while evaluation.every_episodes is 0"),
        ("general scenario=tiny start_from=general network.hidden=[8]", "needs the recipe's `network`"),
    ],
)
def test_a_key_that_would_not_act_is_refused(tmp_path, refused, words, expected):
    recipe, *changes = words.split()
    assert expected in refused("train", recipe, *(f"--set={change}" for change in changes), "--out", tmp_path / "out")


def test_a_files_idle_key_is_refused_unless_a_flag_made_it_so(tmp_path):
    recipe = tmp_path / "mine.yaml"
    recipe.write_text("scenario: tiny\nevaluation: {seeds: 3}")
    assert load_recipe(recipe, {"evaluation.every_episodes": 0}).recipe.evaluation.every_episodes == 0
    recipe.write_text("based_on: fast\nevaluation: {seeds: 3}")
    with pytest.raises(pc_rllib.InputError, match=r"mine\.yaml: evaluation\.seeds: has no effect"):
        load_recipe(recipe)
    recipe.write_text("based_on: fats")
    with pytest.raises(pc_rllib.InputError, match="based_on: is not a built-in recipe; did you mean fast"):
        load_recipe(recipe)


def test_a_training_keeps_the_step_of_its_start_or_else_of_its_kind_unless_one_is_given(tmp_path):
    def step_s(recipe, **changes):
        return load_recipe(recipe, changes).scenario.signals.step_s

    (tmp_path / "slow.yaml").write_text("town: {seed: 1}\nsignals: {step_s: 9}")
    assert step_s("demo", scenario="town") == 5
    assert step_s("demo", scenario=str(tmp_path / "slow.yaml")) == 9
    assert step_s("city", scenario=str(tmp_path / "slow.yaml")) == load_policy("general").description.step_s
    assert step_s("city", signals={"step_s": 3}) == 3
