"""Scenario files that we write for users."""

import io
import os
from pathlib import Path

from ruamel.yaml import YAML

from pc_rllib.files.settings import with_overrides
from pc_rllib.scenario.settings import Scenario


def portable_path(path: Path, folder: Path) -> str:
    """Relative to the file's folder if the two lie together, so that they can move together."""
    if len(Path(os.path.commonpath([path, folder.resolve()])).parts) < 2:
        return str(path)
    return os.path.relpath(path, folder.resolve())


def scenario_text(scenario: Scenario, paths: dict[str, str], comments: list[str]) -> str:
    """Every value, so that the file keeps its meaning when a default changes. `paths` name its files."""
    todays_version = Scenario.model_fields["version"].default
    content = with_overrides(scenario.model_dump(mode="json"), paths | {"version": todays_version})
    text = io.StringIO()
    text.writelines(f"# {line}\n" for comment in comments for line in comment.splitlines())
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style = None  # a section with no section inside it goes on one line
    yaml.width = 10**9
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump({key: value for key, value in content.items() if value not in (None, [])}, text)
    return text.getvalue()
