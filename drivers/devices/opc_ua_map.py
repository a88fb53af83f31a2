"""The nodes of an OPC UA server, as the experiment file gives them. No I/O."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from drivers.opcua.names import NodeName
from drivers.settings import Settings

ML_MIN_PER = {"mL/min": 1.0, "mL/h": 1 / 60, "L/h": 1000 / 60}

NumberOrFlag = Annotated[float, BeforeValidator(lambda given: int(given) if type(given) is bool else given)]


class Node(Settings):
    node: str
    """Its id, like "ns=2;s=Unit1.pH". One like "nsu=URI;s=Unit1.pH" outlasts changes on the server."""

    @field_validator("node")
    @classmethod
    def _is_an_id(cls, text: str) -> str:
        NodeName.parse(text)
        return text


class Scaled(Node):
    scale: float = Field(1.0, gt=0)
    """What 1 on the server is worth, in `unit`."""


class NodeChannel(Scaled):
    unit: str = ""
    """The unit of the scaled value."""
    max_age_s: float | None = Field(None, gt=0)
    """A value stamped longer ago than this is a bad reading. Many servers stamp only a change."""


class NodeConstant(Node):
    value: NumberOrFlag
    """The number to write, or true or false."""


class NodeSwitch(Node):
    on: NumberOrFlag = 1.0
    """The value that switches it on. 1 and true are the same."""
    off: NumberOrFlag = 0.0
    """The value that switches it off."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.on == self.off:
            raise ValueError("on and off must differ")
        return self


class SetPointNode(Scaled):
    step: float | None = Field(None, gt=0)
    """What the server rounds it to, in `unit`, if it does."""
    run: NodeSwitch | None = None
    """A node that switches it on and off."""


class NodeLevel(SetPointNode):
    unit: str = ""
    """The unit of the scaled value, such as "rpm"."""
    range: list[float] = Field(min_length=2, max_length=2)
    """The lowest and the highest value that hil may write."""
    off: float | None = None
    """The value that switches it off. By default 0."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise ValueError("write the lowest value of the range first")
        if self.off is None and not (self.run or self.range[0] <= 0 <= self.range[1]):
            raise ValueError("0 is outside its range, so say what is safe to leave it at: give off or run")
        return self


class NodePump(SetPointNode):
    unit: Literal["mL/min", "mL/h", "L/h"]
    """The unit of the scaled rate: "mL/min", "mL/h" or "L/h"."""
    max_rate_ml_min: float = Field(gt=0)
    """The pump's highest flow."""
    min_rate_ml_min: float | None = Field(None, gt=0)
    """Its lowest steady flow. By default, a thousandth of the highest."""

    @model_validator(mode="after")
    def _some_flow_is_left(self) -> Self:
        if max(self.min_rate_ml_min or 0, (self.step or 0) * ML_MIN_PER[self.unit]) > self.max_rate_ml_min:
            raise ValueError("min_rate_ml_min or step is above max_rate_ml_min")
        return self


class OpcUaSettings(Settings):
    channels: dict[str, NodeChannel] = Field(default_factory=dict)
    """What can be read, by a name of your choice."""
    allow_writes: bool = False
    """Whether hil may write to the server at all. `pumps`, `levels` and `setup` need it."""
    pumps: dict[str, NodePump] = Field(default_factory=dict)
    """The set points of its pumps' rates, by a name of your choice."""
    levels: dict[str, NodeLevel] = Field(default_factory=dict)
    """Other set points, for `[outputs]`, by a name of your choice."""
    setup: list[NodeConstant] = Field(default_factory=list)
    """Nodes to write in this order when a run connects, such as a switch to remote control."""
    read_back_within_s: float = Field(3.0, ge=0, le=30)
    """How long a node may take to show what was written."""

    def written(self) -> dict[str, str]:
        """Each node that is ever written, by its place in the file."""
        nodes = {f"setup[{number}]": each.node for number, each in enumerate(self.setup, 1)}
        for table, outputs in (("pumps", self.pumps), ("levels", self.levels)):
            for name, each in outputs.items():
                nodes[f"{table}.{name}"] = each.node
                nodes |= {f"{table}.{name}.run": each.run.node} if each.run else {}
        return nodes

    @model_validator(mode="after")
    def _has_a_use(self) -> Self:
        if not (self.channels or self.pumps or self.levels):
            raise ValueError('give it channels, like channels.ph = { node = "ns=2;s=Unit1.pH" }')
        written = self.written()
        if written and not self.allow_writes:
            raise ValueError(f"{next(iter(written))} would write to the server; add allow_writes = true")
        for place, node in written.items():
            if (first := next(key for key, other in written.items() if other == node)) != place:
                raise ValueError(f"{first} and {place} write the same node; give each its own")
        return self
