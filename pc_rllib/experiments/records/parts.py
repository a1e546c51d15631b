"""The parts of a record. A folder has one for each kind of run that it holds."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class Part(BaseModel):
    """What a run's episodes rest on. The run goes on only while that stays the same."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    scenario: dict[str, Any]  # every setting, defaults included
    fingerprints: dict[str, str] = {}  # of each file and policy, by what a message calls it
    notices: list[str] = []  # what SUMO and its tools said of the input
    is_closed: bool = False  # an earlier release made its episodes, so new ones would not be comparable

    def binding_settings(self) -> dict[str, Any]:
        return {"scenario": self.scenario}


class Training(Part):
    recipe: dict[str, Any]
    recipe_name: str | None = None  # of a built-in one
    rules: int  # by which its policy reads signals
    seed: int
    seeds: list[int] = []  # in its place, for a folder that has a training for each
    workers: int | None = None

    def binding_settings(self) -> dict[str, Any]:
        return super().binding_settings() | {"recipe": self.recipe, "seed": "several" if self.seeds else self.seed}


class Evaluation(Part):
    episodes: list[tuple[str, str, int]] = []  # the controller, variant and seed of each that was asked for
    critical_ttts: dict[str, float] = {}  # by region. Only those of `regions` have a name.
    drivers: dict[str, int] = {}  # how many signals each controller has. The compared one has the empty name.
    not_driven: dict[str, str] = {}  # the signals that cannot be driven, and why
    policy_source: str | None = None
