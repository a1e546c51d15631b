"""The manual against the code: its links, its settings, its commands and its examples."""

import ast
import re
import shlex

import pytest

import pc_rllib
from pc_rllib.cli import _parser, _with_box_joined
from pc_rllib.config.recipe import Recipe, load_recipe
from pc_rllib.config.scenario_file import ScenarioFile
from pc_rllib.control.registry import cards, parse_controllers
from pc_rllib.files.yaml_file import read_mapping
from reproduce.page import filled
from reproduce.settings import every_setting
from support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.glob("*.md"))]
SETTINGS = [*every_setting(ScenarioFile), *every_setting(Recipe)]
KEYS = {setting.key for setting in SETTINGS}
BLOCK = re.compile(r"^ *```(\w+)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return BLOCK.sub("", text_of(page))


def blocks(page, language):
    return [code for kind, code in BLOCK.findall(text_of(page)) if kind == language]


def links(page):
    """Each relative link's file and anchor."""
    for link in re.findall(r"\]\((?!https://)(.+?)\)", prose(page)):
        name, _, anchor = link.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def commands(page):
    """The arguments of each `pc-rllib` command, and of each job that stands for one."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    lines += re.findall(r"`(pc-rllib \w+ .+?)`", prose(page))
    for line in lines:
        line = re.sub(r"python jobs/(train|calibrate|evaluate|study)\.py", r"pc-rllib \1", line)
        for command in line.split("&&"):
            words = shlex.split(command, comments=True)
            if "pc-rllib" in words:
                yield words[words.index("pc-rllib") + 1 :]


def is_setting(key):
    """An item of a list goes by its number or its name, and a mapping takes any key."""
    key = re.sub(r"^(events|regions)\.\w+\.", r"\1[].", key)
    mappings = tuple(f"{setting.key}." for setting in SETTINGS if setting.field.default == {})
    return key in KEYS or key.startswith(mappings)


@each_page
def test_every_link_resolves(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{target.name}#{anchor}"


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    assert set(PAGES[1:]) <= {target for target, _ in links(ROOT / "README.md")}
    assert set(DOCS.glob("figures/*")) <= {target for page in PAGES for target, _ in links(page)}


def test_every_setting_has_a_description():
    assert [setting.key for setting in SETTINGS if not setting.meaning and setting.section is None] == []


def test_the_settings_page_is_up_to_date():
    page = text_of(DOCS / "settings.md")
    assert "| `signals.max_red_s` | `120` | ≥ 10, ≤ 3600 |" in page
    assert filled(page) == page, "run `python -m reproduce page`"


def test_every_command_parses_and_names_real_controllers_and_settings():
    every_command = [words for page in PAGES for words in commands(page)]
    assert {words[0] for words in every_command} >= {"study", "evaluate", "calibrate", "train", "cordon", "export"}
    for words in every_command:
        given = vars(_parser().parse_args(_with_box_joined(words)))
        built_in = [name for name in given.get("controllers", "default").split(",") if ":" not in name]
        parse_controllers(built_in)
        for assignment in given.get("overrides", []) + given.get("sweep", []):
            assert is_setting(assignment.partition("=")[0]), words


@each_page
def test_every_dotted_key_in_the_text_is_a_setting(page):
    sections = "|".join(re.escape(setting.key) for setting in SETTINGS if setting.section)
    keys = re.findall(rf"`(?:--set |--sweep )?((?:{sections})\.[\w.]+)", prose(page))
    unknown = {key for key in keys if not is_setting(key) and not key.endswith((".py", ".txt"))}
    assert unknown <= {"control.row", "control.detach"}  # of what `attach` returns


@each_page
def test_every_yaml_example_is_valid(page, tmp_path):
    path = tmp_path / "example.yaml"
    (tmp_path / "my-city.yaml").write_text("town: {seed: 1}")
    for example in blocks(page, "yaml"):
        path.write_text(example)
        if page.name == "training.md":
            load_recipe(path)
        else:
            city = {"name": "city", "sumocfg": "city.sumocfg"}
            content = read_mapping(path)
            if "regions" not in content:
                city["region"] = {"box": [0, 0, 1, 1]}
            ScenarioFile.model_validate(city | content)


@each_page
def test_every_python_example_uses_public_names(page):
    for example in blocks(page, "python"):
        ast.parse(example)
        assert set(re.findall(r"pc_rllib\.(\w+)", example)) <= set(pc_rllib.__all__)


def test_every_controller_and_public_name_is_described():
    assert [name for name in cards() if f"`{name}`" not in text_of(DOCS / "controllers.md")] == []
    assert [name for name in pc_rllib.__all__ if f"`{name}" not in text_of(DOCS / "python.md")] == []
