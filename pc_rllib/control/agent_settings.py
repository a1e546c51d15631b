"""What an agent sees and is paid for. The defaults are the published method."""

from pydantic import Field

from pc_rllib.inputs.settings import Settings


class ObservationSettings(Settings):
    yellow_window: int = Field(default=10, ge=1, le=1000)
    leg_queues: bool = False
    downstream: bool = False
    red_time: bool = False
    stop_lines: bool = False

    @property
    def reads_queues(self) -> bool:
        return self.leg_queues or self.downstream or self.stop_lines


class RewardSettings(Settings):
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

    @property
    def counts_passed(self) -> bool:
        return bool(self.throughput or self.inside_relief or self.spill_relief or self.reads_queues)

    @property
    def reads_queues(self) -> bool:
        return bool(self.pressure or self.outside_relief or self.crowding or self.blocking)
