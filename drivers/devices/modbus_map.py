"""The register map of a generic Modbus device, as the experiment file gives it. No I/O."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from drivers import registers
from drivers.modbus_frames import Table
from drivers.registers import Kind, Order
from drivers.settings import Settings

Address = Annotated[int, Field(ge=1, le=255)]


class Number(Settings):
    """Where a number is kept and how: its value is scale * raw + offset."""

    start: int = Field(alias="register", ge=0, le=65535)
    """Its address on the wire, counted from 0. A manual's 40001 or 30001 is 0."""
    type: Kind = "uint16"
    """How it is stored."""
    order: Order | None = None
    """The order of its bytes, if not the device's. A 16-bit number is swapped only by an order given here."""
    scale: float = 1.0
    """What one count is worth."""
    offset: float = 0.0
    """The value at a count of 0."""

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("cannot be 0; leave it out for 1")
        return scale

    @model_validator(mode="after")
    def _within_the_table(self) -> Self:
        if self.start + self.width > 65536:
            raise ValueError(f"a {self.type} at register {self.start} runs past the last one, 65535")
        return self

    @property
    def width(self) -> int:
        return registers.width(self.type)

    def order_on(self, device_order: Order) -> Order:
        return self.order or (device_order if self.width > 1 else "ABCD")

    def raw(self, words: Sequence[int], device_order: Order) -> float:
        return registers.decode(words, self.type, self.order_on(device_order))

    def words(self, value: float, device_order: Order) -> list[int]:
        return registers.encode((value - self.offset) / self.scale, self.type, self.order_on(device_order))


class Channel(Number):
    table: Table = "holding"
    """Which table it is in: functions 3, 4, 1 and 2 read them in this order."""
    unit: str = ""
    """The unit of the scaled value."""
    address: Address | None = None
    """Its Modbus address, on a device that has one for each measurement."""
    min: float | None = None
    """Scaled values below this are bad readings."""
    max: float | None = None
    """Scaled values above this are bad readings."""
    invalid: list[float] = Field(default_factory=list)
    """Raw values that mean "cannot measure", like [-999]."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be below max")
        if self.table in ("coil", "discrete") and self.type != "uint16":
            raise ValueError(f"a {self.table} is one bit; leave the type out")
        return self


class Constant(Number):
    value: float
    """The number to write."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        self.words(self.value, "ABCD")
        return self


class Watchdog(Constant):
    timeout_s: float = Field(gt=0)
    """How long a silence the device then allows before it stops its pumps."""


class Switch(Settings):
    start: int = Field(alias="register", ge=0, le=65535)
    """Its address on the wire, counted from 0."""
    table: Literal["holding", "coil"] = "holding"
    """Which table it is in."""
    on: int = Field(1, ge=0, le=65535)
    """The value that starts the pump, and that it holds while it runs."""
    off: int = Field(0, ge=0, le=65535)
    """The value that stops it."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.on == self.off or (self.table == "coil" and {self.on, self.off} != {0, 1}):
            raise ValueError("on and off must differ, and for a coil be 0 and 1")
        return self


class SerialNumber(Settings):
    start: int = Field(alias="register", ge=0, le=65500)
    """Its address on the wire, counted from 0."""
    count: int = Field(2, ge=1, le=32)
    """How many registers it takes."""
    table: Literal["holding", "input"] = "holding"
    """Which table it is in."""


class PumpMap(Settings):
    rate: Number
    """The speed register, scaled to mL/min, like { register = 3100, scale = 0.02 }."""
    max_rate_ml_min: float = Field(gt=0)
    """The pump's highest flow."""
    min_rate_ml_min: float = Field(0.0, ge=0)
    """Its lowest steady flow. By default, one count."""
    run: Switch | None = None
    """The start and stop register. Without one, a rate of 0 stops the pump."""
    volume: Number | None = None
    """The dose register, scaled to mL, on a pump that stops by itself after that volume."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.volume and not self.run:
            raise ValueError("a pump with a volume register needs a run register too")
        if self.rate.scale < 0 or (self.volume and self.volume.scale < 0):
            raise ValueError("a pump's scales must be positive")
        least = max(self.min_rate_ml_min, 0 if self.rate.type.startswith("float") else self.rate.scale)
        if least > self.max_rate_ml_min:
            raise ValueError("max_rate_ml_min is below the least rate; check the rate's scale")
        self.rate.words(self.max_rate_ml_min, "ABCD")
        self.rate.words(self.min_rate_ml_min if self.run else 0, "ABCD")
        return self


class ModbusSettings(Settings):
    address: Address = 1
    """The device's Modbus address (its unit ID)."""
    order: Order = "ABCD"
    """The order of the bytes in its 32-bit and 64-bit numbers, A being the most significant."""
    channels: dict[str, Channel] = Field(default_factory=dict)
    """What can be read, by a name of your choice."""
    pumps: dict[str, PumpMap] = Field(default_factory=dict)
    """Its pumps, by name: "1" for the only one."""
    setup: list[Constant] = Field(default_factory=list)
    """Registers to write on connecting, such as a direction, remote control or a set point."""
    watchdog: Watchdog | None = None
    """The register that arms the device's own watchdog, written on connecting."""
    serial_number: SerialNumber | None = None
    """Registers that tell it from others of its kind. Without them, swapped cables go unnoticed."""
    single_writes: bool = True
    """Whether to write one register with function 6. False uses function 16 for everything."""

    @model_validator(mode="after")
    def _has_a_use(self) -> Self:
        if not (self.channels or self.pumps):
            raise ValueError(
                'give it channels or pumps, like channels.ph = { register = 0, type = "float32" }'
            )
        return self
