"""What an agent sees, and its network. The defaults are the published method."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from pc_rllib.files.settings import Settings


class ObservationSettings(Settings):
    yellow_window: int = Field(default=10, ge=1, le=1000)
    """The last actions among which an agent's changes of stage are counted."""
    leg_queues: bool = False
    """Adds for each leg its halted vehicles, those moving near the line, those that passed, and each turn's queue."""
    downstream: bool = False
    """Adds the occupancy of the link that each turn leads into."""
    red_time: bool = False
    """Adds how long each leg has waited at red."""
    stop_lines: bool = False
    """Adds the traffic in the last 40 m of each leg's outer lanes, the nearest left turn, and the stage's age."""
    action_mask: bool = False
    """Rules out a stage that serves nobody, and adds the inputs that go with that; needs `network.kind: general`."""
    look_ahead: bool = False
    """Starts each Q-value from the planner's cost, and sees what the planner sees; needs `network.kind: general`."""
    function: str | None = None
    """MODULE:NAME of your own function, which is given those inputs and returns the ones to use."""


class NetworkSettings(Settings):
    hidden: tuple[Annotated[int, Field(ge=1, le=4096)], ...] = Field(default=(400, 400, 400, 400), max_length=16)
    """The units in each hidden layer."""
    activation: Literal["relu", "tanh"] = "relu"
    """The function between layers."""
    kind: Literal["configuration", "general"] = "configuration"
    """A network for signals of one configuration, or the `general` one for any junction, which has its own inputs."""
    dueling: bool = False
    """Makes Q a value for the state plus centred advantages; on by default for the `general` kind."""
    function: str | None = None
    """MODULE:NAME of your own function, which makes the torch module in place of those layers."""

    @model_validator(mode="before")
    @classmethod
    def _general_is_dueling_by_default(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            return content
        return {"dueling": content.get("kind") == "general"} | content
