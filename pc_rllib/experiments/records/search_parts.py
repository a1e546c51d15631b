"""The parts of a record that `calibrate` and `study` keep."""

from dataclasses import dataclass, field

from pc_rllib.experiments.records.parts import Part
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.experiments.search.mfd import Mfd
from pc_rllib.progress import counted


class SearchPart(Part):
    scenario_digests: list[str] = []  # of the last two scenario.yaml that it wrote. Any other has been edited.


class Calibration(SearchPart):
    seed_count: int = 0
    is_exhaustive: bool = False


@dataclass(frozen=True)
class Look:
    """What the first run of the city showed."""

    regions: list[list[str]]  # the links of each
    mfds: dict[str, Mfd]  # by the region's name
    findings: list[str]
    critical_ttts: dict[str, float] = field(default_factory=dict)  # by dotted key, where the scenario has none
    due: list[int] = field(default_factory=list)  # at each sample, the trips so far


@dataclass(frozen=True)
class Screening:
    """Where the candidates are first compared."""

    seeds: int
    window_s: tuple[float, float] | None  # the busiest part of the demand, or else all of it
    cost: float  # of one of its episodes, in whole ones
    share: float  # of the study's time that choosing may take


@dataclass(frozen=True)
class Option:
    """With its figures on the seeds for choosing."""

    candidate: Candidate
    saving_percent: float | None = None
    costs_percent: dict[str, float] = field(default_factory=dict)
    costs_s: dict[str, float] = field(default_factory=dict)
    breaks_rules: bool = False  # of safety, more than the own programs do


@dataclass
class MeteringThreshold:
    """From what factor on the demand, or on the surges, metering would pay."""

    of: str = "demand"
    pays_from: float | None = None
    saving_percent: float | None = None
    not_up_to: float | None = None


@dataclass(frozen=True)
class Learned:
    """The agents that a study trained on its city, and how they did against the shipped ones."""

    folder: str  # of their policy, within the study's
    episodes: int
    seeds: int = 0
    saving_percent: float | None = None
    is_kept: bool = False

    @property
    def text(self) -> str:
        text = f"The agents were trained on this city for {counted(self.episodes, 'episode')}."
        if self.saving_percent is not None:
            text += (
                f" They then had {abs(self.saving_percent):.1f}% {'less' if self.saving_percent > 0 else 'more'}"
                f" delay than the shipped ones, on {counted(self.seeds, 'seed')} for choosing."
            )
        return f"{text} The study went on with the {'trained' if self.is_kept else 'shipped'} ones."


class Study(SearchPart):
    only: str | None = None  # the one rung that it is limited to
    has_cameras: bool = True  # unless the user set the sensing
    minutes: float = 0  # the most that it was given
    spent_s: float = 0
    episode_s: float = 0
    workers: int | None = None  # known once it has ended
    look: Look | None = None
    learned: Learned | None = None
    screening: Screening | None = None
    rounds: list[list[str]] = []  # of the races for choosing
    is_choosing: bool = True
    options: dict[str, Option] = {}  # by role: `plan`, each rung, `single`, `gentle` and `unmetered`
    dead_road: str | None = None  # the approach whose detection fails in the adaptive option's second test
    lost_the_choice: bool = False  # the second release tested the agents even if the own programs had beaten them
    is_unclear: bool = False  # so more minutes open the choice again
    metering: MeteringThreshold = MeteringThreshold()

    def binding_settings(self) -> dict[str, object]:
        return super().binding_settings() | {"--only": self.only, "sensing by camera": self.has_cameras}

    @property
    def plan(self) -> Candidate:
        return self.options["plan"].candidate
