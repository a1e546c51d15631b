"""The report's templates. Whatever they are given stays text."""

import functools
import hashlib
import re

import jinja2

from pc_rllib.experiments.search.outcomes import is_harm
from pc_rllib.progress import counted
from pc_rllib.report.study.options import effect, in_words, kind_of


def sheet_name(signal: str) -> str:
    """A file name that is safe, and its own, whatever the signal is called."""
    safe = re.sub("[^a-z0-9_-]", "-", signal.lower())[:60].lstrip("-")
    return f"{safe}{f'-{hashlib.sha256(signal.encode()).hexdigest()[:6]}' * (safe != signal)}.html".lstrip("-")


@functools.cache
def template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("pc_rllib.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.globals.update({f.__name__: f for f in (counted, effect, in_words, is_harm, kind_of, sheet_name)})
    return environment.get_template(name)
