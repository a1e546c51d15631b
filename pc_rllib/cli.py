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

_SCENARIO_HELP = "a name such as tiny, small, town, twin or paper-1, a YAML file, a .sumocfg, a .net.xml or an .osm"


def _overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    from pc_rllib.inputs.settings import parse_assignments

    return parse_assignments(arguments.set)


def _resources(arguments: argparse.Namespace) -> Any:
    return pc_rllib.Resources(arguments.workers, arguments.address, arguments.hang_timeout, arguments.cluster_timeout)


def _show(results: "Results") -> None:
    from pc_rllib.report.tables import printable, text_table

    if verdict := results.verdict:
        print(*map(printable, verdict["text"]), "", sep="\n")
        if when := verdict["when_metering_pays"]:
            print(when["text"], "", sep="\n")
    else:
        print(text_table(results))
    print(f"Report: {results.report}")


def _show_sweep(results: "Results") -> None:
    _show(results)
    if failed := results.failed:
        raise RunError(f"{len(failed)} episode(s) failed, and the same command runs them again: {failed[0]['detail']}")


def _demo(arguments: argparse.Namespace) -> None:
    _show_sweep(pc_rllib.demo(arguments.out, resources=_resources(arguments)))


def _train(arguments: argparse.Namespace) -> None:
    policy = pc_rllib.train(
        arguments.recipe,
        arguments.out,
        seed=arguments.seed,
        resume=arguments.resume,
        overrides=_overrides(arguments),
        resources=_resources(arguments),
    )
    print(f"Policy: {policy}")


def _evaluate(arguments: argparse.Namespace) -> None:
    from pc_rllib.experiments.episodes import parse_sweeps

    results = pc_rllib.evaluate(
        arguments.scenario,
        arguments.out,
        controllers=arguments.controllers,
        seeds=arguments.seeds,
        policy=arguments.policy,
        allow_unmatched=arguments.allow_unmatched,
        overrides=_overrides(arguments),
        sweep=parse_sweeps(arguments.sweep),
        gui=arguments.gui,
        resources=_resources(arguments),
    )
    _show_sweep(results)


def _calibrate(arguments: argparse.Namespace) -> None:
    calibration = pc_rllib.calibrate(
        arguments.scenario,
        arguments.out,
        policy=arguments.policy,
        allow_unmatched=arguments.allow_unmatched,
        budget=arguments.budget,
        tuning_seeds=arguments.tuning_seeds,
        controllers=arguments.controllers,
        keep_critical_ttt=arguments.keep_critical_ttt,
        exhaustive=arguments.exhaustive,
        overrides=_overrides(arguments),
        resources=_resources(arguments),
    )
    print(calibration.summary)


def _cordon(arguments: argparse.Namespace) -> None:
    print(
        pc_rllib.write_cordon(
            arguments.sumocfg,
            arguments.out,
            box=arguments.box,
            polygon=arguments.polygon,
            edges=arguments.edges,
            auto=arguments.auto,
        )
    )


def _study(arguments: argparse.Namespace) -> None:
    results = pc_rllib.study(
        arguments.city,
        arguments.out,
        minutes=arguments.minutes,
        box=arguments.box,
        polygon=arguments.polygon,
        edges=arguments.edges,
        policy=arguments.policy,
        overrides=_overrides(arguments),
        resources=_resources(arguments),
    )
    _show_sweep(results)


def _report(arguments: argparse.Namespace) -> None:
    _show(pc_rllib.write_report(arguments.folder))


def _export(arguments: argparse.Namespace) -> None:
    print(pc_rllib.export(arguments.scenario, arguments.out, seed=arguments.seed, overrides=_overrides(arguments)))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_region(command: argparse.ArgumentParser, required: bool) -> Callable[..., Any]:
    add = command.add_mutually_exclusive_group(required=required).add_argument
    add("--box", metavar="X0,Y0,X1,Y1", help="in the network's coordinates")
    add("--polygon", metavar="FILE", help="a SUMO poly file, or GeoJSON in longitude and latitude")
    add("--edges", metavar="FILE", help="a netedit selection, or one edge id a line")
    return add


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pc-rllib", description="Perimeter control by multi-agent reinforcement learning.")
    parser.add_argument("--version", action="version", version=f"pc-rllib {pc_rllib.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    out = _Parser(add_help=False)
    out.add_argument("--out", required=True, metavar="DIR", help="the output folder, or a URI such as s3://bucket/run")
    changes = _Parser(add_help=False)
    changes.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting; may be repeated"
    )
    policy = _Parser(add_help=False)
    policy.add_argument(
        "--policy",
        metavar="DIR",
        help="a policy or training folder, general, or shipped (default: shipped, the grid policy, where it fits; "
        "else general)",
    )
    policy.add_argument(
        "--allow-unmatched",
        action="store_true",
        help="leave signals that the policy does not fit on their own programs",
    )
    ray = _Parser(add_help=False)
    add = ray.add_argument_group("Ray").add_argument
    add("--workers", type=int, metavar="N", help="episodes at a time (default: the CPUs there are)")
    add(
        "--address",
        help="HOST:PORT, auto or local (default: the job's cluster or RAY_ADDRESS, else an embedded one)",
    )
    add(
        "--hang-timeout",
        type=float,
        default=300,
        metavar="S",
        help="run an episode again if a step takes this long (default: 300)",
    )
    add(
        "--cluster-timeout",
        type=float,
        default=900,
        metavar="S",
        help="give up after this long with no worker (default: 900)",
    )

    def command(run: Callable[[argparse.Namespace], None], text: str, *parents: _Parser) -> argparse.ArgumentParser:
        name = run.__name__.removeprefix("_")
        subparser = commands.add_parser(name, help=text, description=text, parents=parents, allow_abbrev=False)
        subparser.set_defaults(run=run)
        return subparser

    command(_demo, "train on a small grid, then compare all controllers", out, ray)

    add = command(_train, "train shared Double-DQN policies", out, changes, ray).add_argument
    add("recipe", metavar="RECIPE", help="smoke, demo, fast, grid, paper, city, general, or a YAML file")
    add("--seed", type=int, default=0, metavar="N", help="the training seed (default: 0)")
    add("--resume", action="store_true", help="go on from the last checkpoint in DIR, if there is one")

    add = command(_evaluate, "compare controllers over seeds", out, policy, changes, ray).add_argument
    add("scenario", metavar="SCENARIO", help=_SCENARIO_HELP)
    add(
        "--controllers",
        default="all",
        metavar="A,B",
        help="names, baselines, MODULE:CLASS for your own, or all (the default: the paper's eight)",
    )
    add("--seeds", default="1-3", metavar="1-10,42", help="seeds and ranges (default: 1-3)")
    add(
        "--sweep",
        action="append",
        default=[],
        metavar="KEY=A,B",
        help="run each value of a setting; may be repeated",
    )
    add("--gui", action="store_true", help="watch in sumo-gui, one episode at a time")

    add = command(
        _calibrate, "measure the critical TTT and tune the controllers", out, policy, changes, ray
    ).add_argument
    add("scenario", metavar="SCENARIO", help=_SCENARIO_HELP)
    add(
        "--budget",
        type=int,
        default=7,
        metavar="N",
        help="settings tried for each controller; 0 measures the MFD only (default: 7)",
    )
    add(
        "--tuning-seeds",
        type=int,
        metavar="N",
        help="seeds for the MFD and for each promising setting (default: 1, or 2 with --exhaustive)",
    )
    add("--exhaustive", action="store_true", help="drop no trial early")
    add("--controllers", default="all", metavar="A,B", help="those to tune: names, baselines, or all (the default)")
    add("--keep-critical-ttt", action="store_true", help="tune around the scenario's own, and measure no MFD")

    cordon = command(_cordon, "make a scenario file from a SUMO configuration and a region")
    cordon.add_argument("sumocfg", metavar="CITY.sumocfg", help="or a .net.xml or .osm, which gets invented traffic")
    cordon.add_argument("--out", required=True, metavar="SCENARIO.yaml", help="its map is written beside it")
    _add_region(cordon, required=True)("--auto", action="store_true", help="run the city, and propose the region")

    study = command(_study, "find what each signal of a city should run, and what that saves", out, changes, ray)
    add = study.add_argument
    add("city", metavar="CITY.sumocfg", help="or a scenario file, or a .net.xml or .osm, which gets invented traffic")
    add("--minutes", type=float, default=30, metavar="N", help="the most time to spend (default: 30)")
    add("--policy", metavar="DIR", help="a policy or training folder (default: general)")
    _add_region(study, required=False)

    command(_report, "write the report again from stored results").add_argument("folder", metavar="DIR")

    add = command(_export, "write one seed of a scenario as files for sumo-gui", changes).add_argument
    add("scenario", metavar="SCENARIO", help=_SCENARIO_HELP)
    add("--out", required=True, metavar="DIR", help="an empty or new folder")
    add("--seed", type=int, default=1, metavar="N", help="(default: 1)")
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
        arguments.run(arguments)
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
