"""Every key of the scenario file acts under `--sweep`, or is refused. A new key fails here until it does."""

import gzip
import sys
from pathlib import Path

import pytest

import pc_rllib
from pc_rllib import InputError
from pc_rllib.config.scenario_file import ScenarioFile, load_scenario
from pc_rllib.control.registry import cards
from pc_rllib.experiments.episodes import plan_episodes
from pc_rllib.experiments.variants import Variants
from pc_rllib.files.settings import Settings
from pc_rllib.policy.driving import run_episode
from support import ONE, files_of, grid_city, prepared

ACROSS = '<flow id="a" end="60" period="3" from="north2" to="south2-out"/>'
SHORT = {"demand.period_s": 20}
# Not a plain value, or only a label.
REFUSED = {"name": "x", "version": 1} | {
    key: [[1]]
    for key in (
        *("regions", "events", "region.box", "region.add_edges", "region.remove_edges", "simulation.window_s"),
        *("cordon.exclude", "cordon.phases", "signals.drop_stages", "inner.signals", "control.own_programs"),
        *("control.mpc.mfds", "control.actuated_mpc.mfds", "control.custom", "drive.by_signal"),
        *("signals.min_green_by_signal", "traffic.counts", "traffic.match", "control.retimed.plans"),
    )
}
# Another value than the default, for each key that is no plain number with a default.
OTHER_VALUES = {
    "grid": {"rows": 3, "columns": 4, "lanes": 1, "green_s": 20, "measured_links": "interior"},
    "town": {"seed": 4, "kind": "dense", "demand_s": 61, "has_region": False},
    "traffic": {"seed": 2, "demand_s": 62, "start": "0:01"},
    "demand": {"pattern": 2, "periods": 2, "period_s": 30},
    "drive": {"signals": "region", "others": "greedy"},
    "inner": {"control": "actuated"},
    "signals": {"order": "own", "step_s": 3, "min_green_s": 8, "yellow_s": 4, "all_red_s": 1},
    "simulation": {"backend": "traci", "time_limit_s": 24, "drain": False, "teleports": False, "keep_outputs": True},
    "control": {"critical_ttt": 11, "ttt_window_s": 10, "ks": 12, "start_share": 0.9, "penalty": "movement"},
}
OTHER_VALUES["signals"] |= {"max_crossing_red_s": 71}
OTHER_VALUES["control"] |= {"async_refresh_s": 30, "cycle_s": 10, "penalty_function": f"{__name__}:unchanged"}


def unchanged(scores, *_):
    return scores


def keys_of(model, prefix=""):
    for name, field in model.model_fields.items():
        if section := model.section(name) if name not in ("regions", "events") else None:
            yield from keys_of(section, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", field.default


DEFAULTS = dict(keys_of(ScenarioFile))


def other_value(key):
    """Each is its own, so that a read of it is a read of this key."""
    section, _, name = key.partition(".")
    if name in OTHER_VALUES.get(section, {}):
        return OTHER_VALUES[section][name]
    return (DEFAULTS[key] or 0.5) * (1 - (1 + list(DEFAULTS).index(key)) / 10_000)


@pytest.fixture
def values_read(monkeypatch):
    """Each setting that the product reads, but for the checks of the file itself."""
    found = set()

    def noted(settings, name):
        value = object.__getattribute__(settings, name)
        reader = sys._getframe(1).f_code
        is_of_the_schema = Path(reader.co_filename).name in ("settings.py", "scenario_file.py")
        is_use = not is_of_the_schema or "of_regions" in reader.co_qualname or "all_red" in reader.co_qualname
        if is_use and isinstance(value, (int, float, str)):
            found.add((name, value))
        return value

    monkeypatch.setattr(Settings, "__getattribute__", noted)
    return found


def sweeps(folder):
    """A scenario, controllers, and values to sweep. Together they have every key that is not refused."""

    def of(*starts):
        return {key: other_value(key) for key in DEFAULTS if key.startswith(starts) and key not in REFUSED}

    grid_city(folder, ACROSS)
    (folder / "b.sumocfg").write_text((folder / "a.sumocfg").read_text())
    (folder / "in.txt").write_text("r1c2-r2c2\nr2c2-r3c2")
    square = "190,190 510,190 510,510 190,510"
    (folder / "in.xml").write_text(f'<additional><poly id="a" shape="{square}"/></additional>')
    (folder / "map.osm").write_text((Path(__file__).parents[1] / "helpers" / "crossroads.osm").read_text())
    on_city = {key: other_value(key) for key in ("simulation.drain", "simulation.teleports", "simulation.keep_outputs")}
    on_city |= {"sumocfg": str(folder / "b.sumocfg"), "region.edges": str(folder / "in.txt")}
    on_map = of("traffic.") | {"net": str(folder / "map.osm"), "driving_side": "left"}
    (folder / "counts.csv").write_text("road,count\nnorth2,100")
    (folder / "counted.yaml").write_text("sumocfg: a.sumocfg\ntraffic: {counts: counts.csv}")
    of_counts = {"traffic.start": on_map.pop("traffic.start")}
    on_two_regions = {key: value for key, value in of("control.").items() if key.endswith(".coupling")}
    of_control = {key: value for key, value in of("control.").items() if key not in on_two_regions}
    strength = {"control.auto_strength": of_control.pop("control.auto_strength")}
    own_penalty = {"control.penalty_function": of_control.pop("control.penalty_function")}
    on_grid = of("grid.", "demand.", "cordon.", "signals.", "drive.", "simulation.backend", "simulation.gridlock_s")
    overloaded = {"control.cycle_s": 10, "regions.0.critical_ttt": 1.5, "regions.1.critical_ttt": 2.5}
    overloaded |= {"control.pi.set_point": 3.5, "control.look_ahead_gating.set_point": 4.5}
    of_walkers = {key: on_grid.pop(key) for key in ("signals.max_crossing_red_s", "signals.walking_speed_m_s")}
    return [
        ("tiny", ["greedy"], on_grid | {"sensing": "camera", "simulation.time_limit_s": 24}),
        ("tiny", list(cards()), of_control),
        ("tiny", ["marl"], strength | of("inner.control", "inner.actuated") | {"policy": "general"}),
        ("tiny", ["marl"], own_penalty),
        ("tiny", ["pi"], of("inner.switch_margin") | {"inner.control": "max-pressure"}),
        ("twin", ["pi", "pi-queue", "actuated-gating", "look-ahead-gating"], on_two_regions | overloaded),
        ("town", ["greedy"], of("town.") | of_walkers),
        (folder / "a.sumocfg", ["fixed"], on_city),
        (folder / "a.sumocfg", ["greedy"], {"preset": "resco"}),
        (folder / "a.sumocfg", ["fixed"], {"region.polygon": str(folder / "in.xml")}),
        (folder / "net.xml", ["fixed"], on_map),
        (folder / "counted.yaml", ["fixed"], of_counts),
    ]


def test_every_swept_value_reaches_the_code_that_it_is_for(tmp_path, values_read):
    swept_keys = set(REFUSED)
    for scenario, controllers, values in sweeps(tmp_path / "city"):
        settings = load_scenario(scenario, {"simulation.time_limit_s": 25})
        episodes = plan_episodes(settings, controllers, [1], {key: [value] for key, value in values.items()})
        variants = Variants.for_episodes(settings, episodes, None, False)
        for episode in episodes:
            run_episode(variants.scenario(episode), episode.controller, 1, policy=variants.policy_of(episode))
        assert [key for key, value in values.items() if (key.rpartition(".")[2], value) not in values_read] == []
        swept_keys |= values.keys()
    assert swept_keys >= DEFAULTS.keys()


@pytest.mark.parametrize(
    ("scenario", "key", "value"),
    [
        *(("tiny", key, value) for key, value in REFUSED.items()),
        ("tiny", "simulation.teleports", False),
        ("tiny", "control.pi.coupling", 1),
        ("tiny", "inner.switch_margin", 1),
        ("twin", "control.critical_ttt", 1),
        ("streets", "control.ks", 1),
    ],
)
def test_a_key_that_cannot_act_is_refused(scenario, key, value):
    with pytest.raises(InputError, match=f"--sweep {key}: "):
        plan_episodes(load_scenario(scenario), ["marl", "pi"], [1], {key: [value]})


def test_agents_keep_the_step_of_their_policy():
    episodes = plan_episodes(load_scenario("town"), ["marl", "greedy"], [1], {"signals.step_s": [1, 4]})
    assert sorted(episode.variant for episode in episodes) == ["", "signals.step_s=1", "signals.step_s=4"]
    scenario = prepared("town", {"simulation.time_limit_s": 20, "signals.step_s": 5})
    for controller, times_s in (("marl", list(range(2, 22, 2))), ("greedy", [5, 10, 15, 20])):
        assert run_episode(scenario, controller, 1).series["network"]["time_s"].tolist() == times_s


def test_a_setting_reaches_a_controller_through_the_others_that_run_beside_it():
    scenario, sweep = load_scenario("tiny", {"drive.others": "greedy"}), {"control.greedy.reach_m": [20, 90]}
    episodes = plan_episodes(scenario, ["pi", "fixed"], [1], sweep)
    assert [episode.variant for episode in episodes] == ["control.greedy.reach_m=20", "", "control.greedy.reach_m=90"]


def test_each_swept_policy_gives_its_own_rows(tmp_path, refused):
    def delays(out, **options):
        rows = pc_rllib.evaluate("tiny", tmp_path / out, seeds=[1], overrides=SHORT, resources=ONE, **options).rows
        return {row["variant"]: row["delay_s"] for row in rows}

    swept = delays("both", controllers="marl,fixed", sweep={"policy": ["shipped", "general"]})
    assert list(swept) == ["", "policy=general", "policy=shipped"]
    assert swept["policy=general"] == delays("one", controllers="marl", policy="general")[""] != swept["policy=shipped"]
    words = ("evaluate", "tiny", "--out", tmp_path / "x", "--sweep", "policy=general,shipped")
    assert "give only one of them" in refused(*words, "--policy", "general")


def test_an_edit_to_a_swept_citys_file_is_refused_by_its_name(tmp_path, refused):
    for name in "ab":
        grid_city(tmp_path / name, ACROSS)
    cities = [tmp_path / name / "a.sumocfg" for name in "ab"]
    out, sweep = tmp_path / "out", {"sumocfg": cities}
    pc_rllib.evaluate(cities[0], out, controllers="fixed", seeds=[1], sweep=sweep, resources=ONE)
    before, routes = files_of(out), tmp_path / "b" / "rou.xml"
    words = (
        "evaluate",
        cities[0],
        "--out",
        out,
        "--controllers",
        "fixed",
        "--sweep",
        f"sumocfg={cities[0]},{cities[1]}",
    )
    routes.write_bytes(gzip.compress(routes.read_bytes().replace(b'period="3"', b'period="4"')))
    assert f"rou.xml (with sumocfg={cities[1]}) has changed" in refused(*words)
    assert files_of(out) == before


def test_an_edit_to_a_module_that_a_controller_imports_is_refused_by_its_name(tmp_path, monkeypatch, refused):
    (tmp_path / "my_limits").mkdir()
    (tmp_path / "my_limits" / "load.py").write_text("MOST = 100\n")
    (tmp_path / "my_gates.py").write_text(
        "import pc_rllib\n"
        "class Gates(pc_rllib.GateController):\n"
        "    def closed_gates(self, snapshot):\n"
        "        from my_limits.load import MOST\n"
        "        return snapshot.ttt > MOST\n"
    )
    monkeypatch.chdir(tmp_path)
    pc_rllib.evaluate("tiny", "out", controllers="my_gates:Gates", seeds=[1], overrides=SHORT, resources=ONE)
    (tmp_path / "my_limits" / "load.py").write_text("MOST = 2000\n")
    words = ("evaluate", "tiny", "--out", "out", "--controllers", "my_gates:Gates", "--set", "demand.period_s=20")
    assert "my_limits/load.py (code of my_gates:Gates) has changed" in refused(*words)


def test_the_defaults_are_the_same_whatever_shape_the_file_has(tmp_path):
    shapes = ["grid: {}", "town: {}", "net: a.net.xml", "sumocfg: a.sumocfg", "sumocfg: a\nregion: {box: [0, 0, 1, 1]}"]
    paths = [tmp_path / f"{number}.yaml" for number in range(len(shapes))] + [tmp_path / "bare.sumocfg"]
    for path, text in zip(paths, [*shapes, "<configuration/>"], strict=True):
        path.write_text(text)
    grid, first, *others = (load_scenario(path) for path in paths)
    assert all((s.control, s.simulation) == (first.control, first.simulation) for s in (grid, *others))
    assert all(other.signals == first.signals for other in others)
    assert grid.signals == first.signals.model_copy(update={"order": "free", "step_s": 5, "min_green_s": 10})
    assert (first.control.ks, first.signals.all_red_s, first.simulation.drain) == ("auto", None, True)
    assert (first.control.max_pressure.switch_margin, first.control.greedy.switch_margin) == (15, 4)
