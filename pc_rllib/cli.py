"""The `pc-rllib` command: arguments in, a public function called, results out."""

import argparse
import gc
import io
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import pc_rllib
from pc_rllib.errors import InputError, RunError

if TYPE_CHECKING:
    from pc_rllib.report.results import Results

_RESOURCES = ("workers", "address", "hang_timeout_s", "cluster_timeout_s")
_LISTS_HELP = "a list: default (the agents and their closest rivals), paper (its eight), baselines or all"
_POLICY_HELP = "a policy or training folder, general, or shipped (default: the shipped one where it fits, else general)"
_SCENARIO_HELP = "a name such as tiny, small, town, twin or paper-1, a YAML file, a .sumocfg, a .net.xml or an .osm"


def _keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """For the command's function. Each flag has its parameter's name, and one that is not given keeps its default."""
    from pc_rllib.experiments.episodes import parse_sweeps
    from pc_rllib.files.settings import parse_assignments

    keywords = dict(vars(arguments))
    del keywords["function"]
    for name, parse in (("overrides", parse_assignments), ("sweep", parse_sweeps)):
        if name in keywords:
            keywords[name] = parse(keywords[name])
    if "counts" in keywords:
        keywords["overrides"] = {"traffic.counts": keywords.pop("counts")} | keywords.get("overrides", {})
    resources = {name: keywords.pop(name) for name in _RESOURCES if name in keywords}
    if resources:
        keywords["resources"] = pc_rllib.Resources(**resources)
    return keywords


def _show_results(results: "Results") -> None:
    from pc_rllib.report.tables import printable, text_table

    if verdict := results.verdict:
        shown_at_start = results.record.study.notices if results.record.study else []
        notices = [notice for notice in results.notices if notice not in shown_at_start]
        print(*map(printable, [*verdict["text"], *notices]), "", sep="\n")
        if when := verdict["when_metering_pays"]:
            print(when["text"], "", sep="\n")
    else:
        print(text_table(results))
    print(f"Report: {results.report}")
    if failed := results.failed:
        raise RunError(f"{len(failed)} episode(s) failed, and the same command runs them again: {failed[0]['detail']}")


def _run(arguments: argparse.Namespace) -> None:
    outcome = getattr(pc_rllib, arguments.function)(**_keywords(arguments))
    if arguments.function == "train":
        print(f"{'Policies' if 'seeds' in arguments else 'Policy'}: {outcome}")
    elif arguments.function == "calibrate":
        print(outcome.summary)
    elif arguments.function in ("write_cordon", "export"):
        print(outcome)
    else:
        _show_results(outcome)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_region(command: argparse.ArgumentParser, required: bool) -> Callable[..., Any]:
    add = command.add_mutually_exclusive_group(required=required).add_argument
    add("--box", metavar="X0,Y0,X1,Y1", help="in the network's coordinates")
    add("--polygon", metavar="FILE", help="a SUMO poly file, or GeoJSON in longitude and latitude")
    add("--edges", metavar="FILE", help="a netedit selection, or one edge id a line")
    return add


def _flags() -> _Parser:
    return _Parser(add_help=False, argument_default=argparse.SUPPRESS)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pc-rllib", description="Perimeter control by multi-agent reinforcement learning.")
    parser.add_argument("--version", action="version", version=f"pc-rllib {pc_rllib.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: str, text: str, *parents: _Parser) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name, help=text, description=text, parents=parents, allow_abbrev=False, argument_default=argparse.SUPPRESS
        )
        subparser.set_defaults(function=function)
        return subparser

    scenario = _flags()
    scenario.add_argument("scenario", metavar="SCENARIO", help=_SCENARIO_HELP)

    changes = _flags()
    changes.add_argument(
        "--set", dest="overrides", action="append", metavar="KEY=VALUE", help="change a setting; may be repeated"
    )

    counts = _flags()
    text = "give a network or a map its traffic from these: CSV, workbooks, or SUMO's edgeData or edgeRelation"
    counts.add_argument("--counts", nargs="+", action="extend", metavar="FILE", help=text)

    unmatched = _flags()
    unmatched.add_argument(
        "--allow-unmatched", action="store_true", help="leave signals that the policy does not fit on their programs"
    )

    run = _flags()
    run.add_argument("--out", required=True, metavar="DIR", help="the output folder, or a URI such as s3://bucket/run")
    add = run.add_argument_group("Ray").add_argument
    add("--workers", type=int, metavar="N", help="episodes at a time (default: the CPUs there are)")
    add("--address", help="HOST:PORT, auto or local (default: the job's cluster or RAY_ADDRESS, else an embedded one)")
    add(
        "--hang-timeout",
        dest="hang_timeout_s",
        type=float,
        metavar="S",
        help="run an episode again if a step takes this long (default: 300)",
    )
    add(
        "--cluster-timeout",
        dest="cluster_timeout_s",
        type=float,
        metavar="S",
        help="give up after this long with no worker (default: 900)",
    )

    command("demo", "demo", "train on a small grid, then compare controllers", run, changes)

    add = command("train", "train", "train shared Double-DQN policies", run, changes).add_argument
    add("recipe", metavar="RECIPE", help="smoke, demo, fast, grid, paper, city, general, or a YAML file")
    add("--seed", type=int, metavar="N", help="the training seed (default: 0)")
    add("--seeds", metavar="1-5", help="train several seeds side by side, and keep every policy")
    add("--resume", action="store_true", help="go on from the last checkpoint in DIR, if there is one")

    text = "compare controllers over seeds"
    add = command("evaluate", "evaluate", text, scenario, run, unmatched, counts, changes).add_argument
    add("--policy", action="append", metavar="DIR", help=f"{_POLICY_HELP}; several count as training seeds")
    add("--controllers", metavar="A,B", help=f"names, MODULE:CLASS for your own, or {_LISTS_HELP}")
    add("--seeds", metavar="1-10,42", help="seeds and ranges (default: 1-3)")
    add("--sweep", action="append", metavar="KEY=A,B", help="run each value of a setting; may be repeated")
    add("--gui", action="store_true", help="watch in sumo-gui, one episode at a time")

    text = "measure the critical TTT and tune the controllers"
    add = command("calibrate", "calibrate", text, scenario, run, unmatched, counts, changes).add_argument
    add("--policy", metavar="DIR", help=_POLICY_HELP)
    add("--budget", type=int, metavar="N", help="settings tried for each controller; 0 for the MFD only (default: 7)")
    add(
        "--tuning-seeds",
        type=int,
        metavar="N",
        help="seeds for the MFD and for each promising setting (default: 1, or 2 with --exhaustive)",
    )
    add("--exhaustive", action="store_true", help="drop no trial early")
    add("--controllers", metavar="A,B", help=f"those to tune: names, or {_LISTS_HELP}")
    add("--keep-critical-ttt", action="store_true", help="tune around the scenario's own, and measure no MFD")

    cordon = command("cordon", "write_cordon", "make a scenario file from a SUMO configuration and a region")
    cordon.add_argument("sumocfg", metavar="CITY.sumocfg", help="or a .net.xml or .osm, which gets invented traffic")
    cordon.add_argument("--out", required=True, metavar="SCENARIO.yaml", help="its map is written beside it")
    _add_region(cordon, required=True)("--auto", action="store_true", help="run the city, and propose the region")

    text = "find what each signal of a city should run, and what that saves"
    study = command("study", "study", text, run, counts, changes)
    add = study.add_argument
    add("city", metavar="CITY.sumocfg", help="or a scenario file, or a .net.xml or .osm with --counts")
    add("--minutes", type=float, metavar="N", help="the most time to spend (default: 30)")
    add("--only", metavar="OPTION", help="try just one option: retimed, actuated or adaptive (default: all three)")
    add("--policy", metavar="DIR", help="a policy to use as it is (default: general, trained on if time allows)")
    _add_region(study, required=False)

    command("report", "write_report", "write the report again from stored results").add_argument("out", metavar="DIR")

    add = command("export", "export", "write one seed as files for sumo-gui", scenario, counts, changes).add_argument
    add("--out", required=True, metavar="DIR", help="an empty or new folder")
    add("--seed", type=int, metavar="N", help="(default: 1)")
    return parser


class _Terminated(KeyboardInterrupt):
    pass


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def _with_box_joined(words: Sequence[str]) -> list[str]:
    """argparse would take a box that starts with a negative number for a flag."""
    joined = list(words)
    if "--box" in joined[:-1]:
        place = joined.index("--box")
        joined[place : place + 2] = [f"--box={joined[place + 1]}"]
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    # Each process has one core to itself.
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Imports and figures make millions of lasting objects, and the default walks them for a fifth of a short command.
    gc.set_threshold(200_000, 20, 50)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal in ASCII has no ±
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        arguments = _parser().parse_args(_with_box_joined(sys.argv[1:] if argv is None else argv))
        _run(arguments)
    except (InputError, RunError, OSError) as error:
        print(f"pc-rllib: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        print(
            "pc-rllib: stopped. The same command goes on from here (with --resume for train).",
            file=sys.stderr,
        )
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0
