"""What an agent sees, what it is paid for, and its network. The defaults are the published method."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from pc_rllib.inputs.settings import Settings


class ObservationSettings(Settings):
    yellow_window: int = Field(default=10, ge=1, le=1000)
    leg_queues: bool = False
    downstream: bool = False
    red_time: bool = False
    stop_lines: bool = False
    action_mask: bool = False  # only for the network that fits any junction

    @property
    def reads_queues(self) -> bool:
        return self.leg_queues or self.downstream or self.stop_lines


class NetworkSettings(Settings):
    hidden: tuple[Annotated[int, Field(ge=1, le=4096)], ...] = Field(default=(400, 400, 400, 400), max_length=16)
    activation: Literal["relu", "tanh"] = "relu"
    kind: Literal["configuration", "general"] = "configuration"  # for signals of one shape, or of any
    dueling: bool = False

    @model_validator(mode="before")
    @classmethod
    def _general_is_dueling_by_default(cls, content: Any) -> Any:
        return {"dueling": content.get("kind") == "general"} | content if isinstance(content, dict) else content


class RewardSettings(Settings):
    function: str | None = None  # MODULE:NAME of the user's own, in place of all the rest
    lost_time: float = Field(default=0, ge=0, le=1000)
    spill_cost: float = Field(default=20, ge=0, le=1000)  # of `lost_time`: the cars that a jammed lane counts for
    cut_flow: float = Field(default=0, ge=0, le=1000)
    delay: float = Field(default=1, ge=0, le=1000)
    spillback: float = Field(default=1, ge=0, le=1000)
    switching: float = Field(default=1, ge=0, le=1000)
    spillback_occupancy: float = Field(default=0.5, gt=0, le=1)
    max_yellows: int = Field(default=2, ge=0, le=1000)
    queue: float = Field(default=0, ge=0, le=1000)
    throughput: float = Field(default=0, ge=0, le=1000)
    pressure: float = Field(default=0, ge=0, le=1000)
    long_wait: float = Field(default=0, ge=0, le=1000)
    inside_relief: float = Field(default=0, ge=0, le=1000)
    outside_relief: float = Field(default=0, ge=0, le=1000)
    crowding: float = Field(default=0, ge=0, le=1000)
    time_loss: float = Field(default=0, ge=0, le=1000)
    fullness: float = Field(default=0, ge=0, le=1000)
    spill_relief: float = Field(default=0, ge=0, le=1000)
    blocking: float = Field(default=0, ge=0, le=1000)
