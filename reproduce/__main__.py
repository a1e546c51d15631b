"""Keep a run's rows, or fill the results page's tables from the kept ones."""

import argparse
import sys
from pathlib import Path

from pc_rllib.errors import InputError
from reproduce.cities import keep_lines
from reproduce.kept import keep
from reproduce.page import PAGES, filled

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m reproduce", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for command, help_text in (
        ("keep", "add the rows of RUN to docs/data/NAME"),
        ("keep-lines", "add the delays of the bus and tram lines of RUN to those kept for the city NAME"),
    ):
        keeping = commands.add_parser(command, help=help_text)
        keeping.add_argument("run", type=Path, metavar="RUN")
        keeping.add_argument("name", metavar="NAME")
    commands.add_parser("page", help="fill the tables of the docs and the README")
    arguments = parser.parse_args()
    try:
        if arguments.command == "keep":
            keep(arguments.run, arguments.name)
        elif arguments.command == "keep-lines":
            keep_lines(arguments.run, arguments.name)
        else:
            for page in PAGES:
                page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
    except InputError as error:
        sys.exit(str(error))
