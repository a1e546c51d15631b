"""Every kind of verdict and sheet in chromium: on a desk, on a phone and on A4. The rows are tabulated."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import pc_rllib
import plain_city
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.retiming import PLANS
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.experiments.study.ladder import RUNGS
from pc_rllib.experiments.training import save_curve
from pc_rllib.files.storage import open_folder
from support import ROOT, prepared, write_evaluation
from tabulated_study import one_episode, save_rows, with_a_stage_for_pedestrians, write_study

pytestmark = pytest.mark.slow

PHONE, DESK = 390, 1200
A4 = 688  # CSS pixels between its margins
NASTY = "cluster_<b>1652675105_1704693841_2169462573_#17more"
GREENS_S = {"A1": [40, 40], "B1": [25, 35, 24], "C1": [10, 40, 31, 15, 35]}  # which give each a cycle of 96 s
TIMINGS = {PLANS: [{"signal": signal, "greens_s": GREENS_S[signal], "offset_s": 9} for signal in GREENS_S]}
RETIMED = Candidate.of_plan("", dict.fromkeys(GREENS_S, "retimed"), TIMINGS)
ACTUATED = Candidate.of_plan("", {"A1": "actuated", "B1": "actuated"}, {})
RULES = {"A0": "max-pressure-cyclic", "A1": "greedy", "A2": "actuated-gating", "B0": "actuated", "B1": "marl"}
ADAPTIVE = Candidate.of_plan("", RULES | {"B2": "look-ahead", "C1": "greedy"}, {"sensing": "camera"}, meters=True)
TODAY = [100, 102, 98, 101]
SAVES = [60, 62, 59, 60]
COUNTS = {"time_s": [60], "place": [NASTY], "roads": ["A1B1 B1C1"], "counted_veh_h": [900], "simulated_veh_h": [180]}


def ladder(adaptive, retimed=(90, 91, 89, 90), actuated=(104, 105, 103, 104)):
    return {"retimed": (RETIMED, retimed), "actuated": (ACTUATED, actuated), "adaptive": (ADAPTIVE, adaptive)}


VERDICTS = {  # the own programs' outcomes, the options', what the first page must say, and the rungs with files
    "use": (TODAY, ladder(SAVES), "Change your signals. The plan saves 40.0 s", {"retimed", "adaptive"}),
    "beaten": (TODAY, ladder(SAVES, [50] * 4, [80] * 4), "Another option beat the plan", set(RUNGS)),
    "keep": (TODAY, ladder([110, 113, 108, 111], retimed=[120] * 4), "Keep your present programs", set()),
    "unsafe": (TODAY, ladder([{"delay_s": 60, "violations": 2}] * 4), "broke their safety rules", {"retimed"}),
    "too few seeds": (TODAY[:2], ladder(SAVES[:2], (), ()), "Too few seeds to tell", {"adaptive"}),
    "not comparable": (TODAY, ladder([{"delay_s": 60, "arrived": 9}] * 4), "not comparable", {"retimed"}),
    "today locks": ([-9] * 7, ladder([60] * 7, (), ()), "the plan cleared the network", {"adaptive"}),
    "bad fit": (TODAY, ladder(SAVES), "does not fit its counts, so do not act", {"retimed", "adaptive"}),
    "teleports": (TODAY, ladder([{"delay_s": 30, "teleports": 3}] * 4), "the plan pays", {"retimed", "adaptive"}),
    "no teleports": (TODAY, ladder([{"delay_s": 30, "teleports": 3}] * 4), "rests on those", {"retimed", "adaptive"}),
    "all lock": ([-9] * 3, ladder([-9] * 3, (), ()), "No seed has a finished run of both", set()),
}


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    scenario = with_a_stage_for_pedestrians(tmp_path_factory.mktemp("city"))
    return scenario, one_episode(scenario)


@pytest.fixture(scope="module")
def studies(city, tmp_path_factory):
    """Makes each study's folder once."""
    root = tmp_path_factory.mktemp("studies")

    def folder(kind):
        out = root / kind.replace(" ", "-")
        if not out.exists():
            own, options, *_ = VERDICTS[kind]
            scenario, episode = city
            if kind == "bad fit":
                episode = replace(episode, series=episode.series | {"counts": COUNTS})
            with pytest.MonkeyPatch.context() as patch:
                if kind != "use":  # the analyst's figures take most of the time, and one page can show that they fit
                    patch.setattr("pc_rllib.report.page.writing._drawings", lambda *_: {})
                unaided = (SAVES, TODAY) if kind == "no teleports" else ()
                write_study(out, scenario, episode, own, options, "adaptive", [75] * len(own), unaided)
        return out

    return folder


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    """It fails its test on an error in a script, or on any request to the network."""
    page, trouble = browser.new_page(viewport={"width": DESK, "height": 800}), []
    page.on("pageerror", trouble.append)
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url))
    yield page
    page.close()
    assert not trouble


def cut_off(page, selector, width, media="screen"):
    """The texts of the elements that do not lie within a page of this width."""
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(media=media)
    script = """(elements, width) => elements.filter((element) => {
        const box = element.getBoundingClientRect();
        return box.left < 0 || box.right > width + 1;
    }).map((element) => element.textContent.slice(0, 40))"""
    assert page.locator(selector).count()
    return page.locator(selector).evaluate_all(script, width)


def assert_fits_a_phone_and_a4(page):
    page.evaluate("dispatchEvent(new Event('beforeprint'))")  # which unfolds it
    assert not cut_off(page, ":is(p, li, img, svg, th, td):not(.numbers *)", PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    assert not cut_off(page, "p, li, img, svg, th, td", A4, "print")


def assert_links_lead_somewhere(page):
    script = "(links) => links.map((link) => new URL(link.getAttribute('href'), location).href)"
    for url in page.locator("a").evaluate_all(script):
        path, _, anchor = url.removeprefix("file://").partition("#")
        assert Path(path).is_file()
        assert not anchor or f'id="{anchor}"' in Path(path).read_text()


@pytest.mark.parametrize("kind", VERDICTS)
def test_each_verdict_leads_its_page_with_files_for_every_rung_that_saves_time(page, studies, kind):
    *_, words, rungs = VERDICTS[kind]
    out = studies(kind)
    page.goto((out / "report.html").as_uri())
    assert words in page.locator("h1 + .answer").inner_text()
    assert page.locator(".options tr[id]").count() == 3
    assert {path.parent.name for path in out.glob("install/*/run.py")} == rungs
    assert {name.removeprefix("install/") for name in page.locator(".options a").all_inner_texts()} == rungs
    assert_links_lead_somewhere(page)
    assert_fits_a_phone_and_a4(page)
    assert len(re.findall(r"\d+% interval (?:is|over)", page.locator("body").inner_text())) <= 1
    assert "difference from" not in page.locator("body").inner_text()


@pytest.mark.parametrize("kind", ["use", "too few seeds"])
@pytest.mark.parametrize("width", [DESK, PHONE])
def test_a_signal_on_the_map_opens_its_sheet_and_the_sheet_leads_back(page, studies, kind, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto((studies(kind) / "report.html").as_uri())
    for signal in ADAPTIVE.runs:
        page.locator(".signal-map a", has_text=f"Signal {signal}:").locator("text").click()
        assert page.locator("h1").inner_text() == f"Signal {signal}"
        page.get_by_text("The map of the signals").click()
        expect(page.locator(".signal-map")).to_be_in_viewport(ratio=0.9)


def test_new_timings_come_with_their_table_and_their_diagram(page, studies):
    page.goto((studies("use") / "report.html").as_uri())
    assert page.get_by_alt_text("The main coordinated street").evaluate("(image) => image.naturalWidth") > 1000
    page.get_by_role("link", name="install/retimed").click()
    assert page.get_by_role("link", name="timings.csv").is_visible()


def test_the_files_of_a_doubted_model_say_so_too(page, studies):
    page.goto((studies("bad fit") / "install" / "retimed" / "index.html").as_uri())
    assert page.get_by_text("does not fit its counts, so do not act on this yet").is_visible()


def test_a_study_of_new_timings_that_found_none_shows_no_change(page, city, tmp_path):
    options = {"retimed": (RETIMED.with_settings({PLANS: []}), TODAY)}
    page.goto(f"file://{write_study(tmp_path, *city, TODAY, options, 'retimed', only='retimed').report}")
    (option,) = page.locator(".options tr[id]").all_inner_texts()
    assert "no change that beats today's programs" in option
    assert not page.locator(".signal-map").count()
    assert_links_lead_somewhere(page)


def test_a_signal_with_no_sheet_opens_its_figures(page, studies):
    page.goto((studies("keep") / "report.html").as_uri())
    figures = page.locator("details", has_text="Signal B1").locator("table")
    assert not figures.is_visible()
    page.locator(".signal-map a", has_text="Signal B1:").locator("text").click()
    figures.wait_for()
    assert "Road A1B1, from the west" in figures.inner_text()


SHEETS = {  # by the rung's folder and the signal
    ("retimed", "a1"): ["Cycle: 90 → 96 s", "What its traffic meets", "40 s of green"],
    ("retimed", "b1"): ["(kept): 24 s of green"],
    ("retimed", "c1"): ["Cycle: 80 → 96 s", "2: EB"],
    ("adaptive", "c1"): ["These turns have times of their own"],
    ("adaptive", "b0"): ["vehicle actuation", "A loop on each lane"],
    ("adaptive", "a0"): ["max-pressure in a fixed cycle", "falls back on its present program"],
    ("adaptive", "a1"): ["the longest-queue rule", "a camera that sees 100 m", "goes on recall"],
    ("adaptive", "a2"): ["holds traffic back", "falls back on its present program"],
    ("adaptive", "b2"): ["the look-ahead rule", "road A1B1. The whole plan then saves 25%"],
    ("adaptive", "b1"): ["a learned agent", "(kept): at least 24 s of green", "All simulated vehicles wait"],
}


@pytest.mark.parametrize(("rung", "signal"), SHEETS)
def test_each_kind_of_sheet_draws_every_stage_and_fits(page, studies, rung, signal):
    page.goto((studies("use") / "install" / rung / "index.html").as_uri())
    assert_links_lead_somewhere(page)
    page.get_by_role("link", name=f"Signal {signal.upper()}").click()
    text = page.locator("body").inner_text()
    assert [words for words in SHEETS[rung, signal] if words not in text] == []
    for stage in page.locator(".stages svg").all():
        assert stage.locator(".go, .yield, .walk").count() or "vehicles wait" in stage.text_content()
    assert_links_lead_somewhere(page)
    assert_fits_a_phone_and_a4(page)


def test_new_maximums_on_invented_traffic_have_a_sheet_and_a_warning(page, tmp_path):
    network = tmp_path / "a.net.xml"
    network.write_text(plain_city.network("--tls.default-type", "actuated", signals="B1"))
    scenario = prepared(network, {"traffic.demand_s": 120})
    plan = Candidate.of_plan("", {"B1": "retimed"}, {PLANS: [{"signal": "B1", "greens_s": [20, 30]}]})
    results = write_study(
        tmp_path / "out", scenario, one_episode(scenario), TODAY, {"retimed": (plan, SAVES)}, "retimed"
    )
    page.goto(f"file://{results.report}")
    assert "The traffic is invented, so do not act" in page.locator("h1 + .answer").inner_text()
    page.locator(".signal-map a").click()
    assert "It runs free, with no cycle or offset" in page.locator("body").inner_text()
    assert_fits_a_phone_and_a4(page)


def test_a_coordinated_actuated_signal_has_a_sheet_with_its_new_cycle_and_ends(page, tmp_path):
    program = plain_city.program(
        "B1",
        (42, "GGgrrrGGgrrr", 'minDur="10" maxDur="60" earliestEnd="56" latestEnd="56"'),
        (4, "yyyrrryyyrrr"),
        (20, "rrrGGgrrrGGg", 'minDur="6" maxDur="40" earliestEnd="10" latestEnd="10"'),
        (4, "rrryyyrrryyy"),
        kind="actuated",
    )
    on_a_cycle = '<param key="coordinated" value="true"/><param key="cycleTime" value="70"/></tlLogic>'
    net = plain_city.network(signals="B1")
    file = plain_city.write(tmp_path, net=net, additional=program.replace("</tlLogic>", on_a_cycle))
    scenario = prepared(file.with_suffix(".sumocfg"))
    timings = {PLANS: [{"signal": "B1", "greens_s": [30, 22], "offset_s": 9}]}
    options = {"retimed": (Candidate.of_plan("", {"B1": "retimed"}, timings), SAVES)}
    page.goto(
        f"file://{write_study(tmp_path / 'out', scenario, one_episode(scenario), TODAY, options, 'retimed').report}"
    )
    page.locator(".signal-map a").click()
    assert "Cycle: 70 → 60 s" in page.locator("body").inner_text()
    assert_links_lead_somewhere(page)
    assert_fits_a_phone_and_a4(page)


def test_crowded_signals_with_long_names_are_all_shown_whole_and_apart(page, studies, tmp_path):
    out = shutil.copytree(studies("keep"), tmp_path / "out")
    folder = open_folder(out)
    drawing = folder.read_json("map.json", 1)
    for signal in drawing["signals"][1:]:
        signal["position"] = [300, 300]
    drawing["links"] = [link | {"name": NASTY} for link in drawing["links"]]
    folder.write_json("map.json", drawing)
    page.goto(f"file://{pc_rllib.write_report(out).report}")
    discs = page.locator(".signal-map circle").evaluate_all(
        "discs => discs.map((disc) => [disc.cx, disc.cy, disc.r].map((length) => length.baseVal.value))"
    )
    assert len(discs) == 9
    for place, (x, y, radius) in enumerate(discs):
        assert all(abs(complex(x - a, y - b)) > radius + r - 0.1 for a, b, r in discs[:place])
    assert page.locator("td.name small", has_text=NASTY).count() == 9
    assert_fits_a_phone_and_a4(page)


@pytest.fixture(scope="module")
def evaluation(city, tmp_path_factory):
    """Of many controllers, one with a long name. Only `fixed` has traffic on its map."""
    scenario, episode = city
    folder = open_folder(tmp_path_factory.mktemp("evaluation"))
    write_evaluation(folder, scenario, policy_source="the general policy")
    folder.write_json("map.json", {"format_version": 1} | scenario.map)
    save_curve(folder, [{"episode": 1, "reward": -1, "reward_parts": {}}])
    save_rows(Store(folder), episode, lambda seed: Episode("fixed", seed), TODAY)
    episode.series["links"]["vehicles"] = 0 * episode.series["links"]["vehicles"]
    for place, name in enumerate(["marl", "greedy", "actuated", "max-pressure-penalty", "my_controllers:ShortQueues"]):
        delays_s = [delay_s + 5 * place for delay_s in SAVES]
        save_rows(Store(folder), episode, lambda seed, name=name: Episode(name, seed), delays_s)
    return f"file://{pc_rllib.write_report(folder.local_path).report}"


def test_an_evaluation_names_its_winner_first_and_shows_no_training_that_was_not_done_there(page, evaluation):
    page.goto(evaluation)
    assert page.locator("h1 + .verdict").inner_text().startswith("Lowest delay: marl")
    assert not re.search("Training|was trained", " ".join(page.locator("h3").all_inner_texts()))
    assert not cut_off(page, ".verdict + .scroll tr > :nth-child(-n + 3)", PHONE)  # the third is the delay
    assert page.locator(".verdict + .scroll th").nth(2).inner_text().startswith("Delay")
    assert_fits_a_phone_and_a4(page)
    assert page.locator(".scale").evaluate("(scale) => getComputedStyle(scale).printColorAdjust") == "exact"


def test_after_back_the_moving_map_shows_the_controller_that_it_names(page, evaluation, studies):
    def shown():
        left, right = (panel.locator("title").all_text_contents() for panel in page.locator(".map-panel").all())
        names = [select.locator("option:checked").inner_text() for select in page.locator("select").all()]
        return names[0] == names[1], left == right

    page.goto(evaluation)
    assert shown() == (False, False)
    page.locator("select").nth(1).select_option(label="fixed")
    assert shown() == (True, True)
    page.goto((studies("keep") / "report.html").as_uri())
    page.go_back()
    assert shown() in ((True, True), (False, False))


@pytest.mark.parametrize("release", ["released-2", "released-3"])
def test_a_study_of_an_earlier_release_fits_too(page, tmp_path, release):
    out = shutil.copytree(ROOT / "tests" / "past" / release / "study", tmp_path / "study")
    page.goto(f"file://{pc_rllib.write_report(out).report}")
    assert page.locator("h1 + .answer").is_visible()
    assert_links_lead_somewhere(page)
    assert_fits_a_phone_and_a4(page)
