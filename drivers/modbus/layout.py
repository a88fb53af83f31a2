"""The register map of a generic Modbus device, as the experiment file gives it. No I/O."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from drivers.modbus import registers
from drivers.modbus.frames import Table
from drivers.modbus.registers import Kind, Order
from drivers.settings import Settings

Address = Annotated[int, Field(ge=0, le=255)]
Bit = Annotated[int, Field(ge=0, le=15)]

_TABLE_DIGITS: dict[str, Table] = {"1": "discrete", "3": "input", "4": "holding"}


def as_on_the_wire(number: int, table: str) -> str:
    """The cure for a number like 40013, whose first digit is a manual's name for a table. Or nothing."""
    first, rest = str(number)[0], str(number)[1:]
    if first not in _TABLE_DIGITS or len(rest) not in (4, 5) or not 1 <= int(rest) <= 65536:
        return ""
    other = f' with table = "{_TABLE_DIGITS[first]}"' if _TABLE_DIGITS[first] != table else ""
    return f"if {number} is the manual's number, try {int(rest) - 1}{other}"


class Register(Settings):
    start: int = Field(alias="register", ge=0, le=65535)
    """Its address on the wire, counted from 0. A manual's 40001 or 30001 is 0."""

    @field_validator("start", mode="before")
    @classmethod
    def _not_a_manuals_number(cls, start: object) -> object:
        if isinstance(start, int) and start > 65535 and (cure := as_on_the_wire(start, "holding")):
            raise ValueError(f"the last register is 65535; {cure}")
        return start


class Cell(Register):
    bit: Bit | None = None
    """Its lowest bit, from 0, where it shares a register. The other bits are left as they are."""

    @property
    def width(self) -> int:
        return 1

    @property
    def mask(self) -> int:
        return 1 << (self.bit or 0)


class ReadBack(Register):
    table: Table = "holding"
    """Which table it is in."""


class Writable(Cell):
    read_back: ReadBack | None = None
    """Another register that shows what was written, like { register = 8451, table = "input" }."""
    write_only: bool = False
    """Whether nothing shows what was written. Its acknowledgement then has to do."""

    @property
    def written_to(self) -> Table:
        table: Table = getattr(self, "table", "holding")
        return table

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.write_only and self.read_back:
            raise ValueError("give read_back or write_only, not both")
        if self.write_only and self.bit is not None:
            raise ValueError("a bit cannot be write_only: the other bits must be read, to keep them")
        if self.written_to == "coil" and self.bit is not None:
            raise ValueError("a coil is one bit already; leave bit out")
        return self


class Number(Cell):
    """Where a number is kept and how: its value is scale * raw + offset."""

    bits: int = Field(1, ge=1, le=16)
    """How many bits it has, from `bit` upwards."""
    type: Kind = "uint16"
    """How it is stored. A bcd has a decimal digit in each four bits; a signmag, its sign in the top bit."""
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
        if self.bit is None and self.bits > 1:
            raise ValueError("bits needs bit, the lowest of them")
        if self.bit is not None and (self.type != "uint16" or self.order or self.bit + self.bits > 16):
            raise ValueError("its bits must lie within one register, 0 to 15; leave type and order out")
        return self

    @property
    def width(self) -> int:
        return registers.width(self.type)

    @property
    def mask(self) -> int:
        return ((1 << self.bits) - 1) << (self.bit or 0)

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest value that it can hold."""
        ends = registers.span(self.type) if self.bit is None else (0, (1 << self.bits) - 1)
        least, greatest = sorted(end * self.scale + self.offset for end in ends)
        return least, greatest

    def order_on(self, device_order: Order) -> Order:
        return self.order or (device_order if self.width > 1 else "ABCD")

    def raw(self, words: Sequence[int], device_order: Order) -> float:
        return registers.decode(words, self.type, self.order_on(device_order))

    def value_of(self, words: Sequence[int], device_order: Order) -> float:
        return self.raw(words, device_order) * self.scale + self.offset

    def words(self, value: float, device_order: Order) -> list[int]:
        words = registers.encode((value - self.offset) / self.scale, self.type, self.order_on(device_order))
        if self.bit is not None and words[0] >> self.bits:
            raise ValueError(f"{value:g} does not fit in {self.bits} bits")
        return words


class Written(Writable, Number):
    pass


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
        if self.table in ("coil", "discrete") and (self.type != "uint16" or self.bit):
            raise ValueError(f"a {self.table} is one bit; leave type and bit out")
        return self


class Constant(Written):
    value: float
    """The number to write."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        self.words(self.value, "ABCD")
        return self


class Watchdog(Constant):
    timeout_s: float = Field(gt=0)
    """How long a silence the device then allows before it stops its pumps and switches its levels off."""


class Status(ReadBack):
    bit: Bit | None = None
    """The bit that shows it, if not the whole register."""
    on: int | None = Field(None, ge=0, le=65535)
    """What it shows while running. By default 1 for a bit, and otherwise what was written."""


class Switch(Writable):
    read_back: Status | None = None
    """Another register that shows whether it runs, like { register = 8448, bit = 0 }."""
    table: Literal["holding", "coil"] = "holding"
    """Which table it is in."""
    on: int = Field(1, ge=0, le=65535)
    """The value that starts the pump, and that it holds while it runs."""
    off: int = Field(0, ge=0, le=65535)
    """The value that stops it."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.on == self.off or (
            (self.table == "coil" or self.bit is not None) and max(self.on, self.off) > 1
        ):
            raise ValueError("on and off must differ, and for a coil or a bit be 0 and 1")
        return self

    def means_on(self, word: int) -> bool:
        """`word` is from the register that shows it."""
        shown = self.read_back or self
        usual = self.on if shown.bit is None and shown.table in ("holding", "input") else 1
        return (word if shown.bit is None else word >> shown.bit & 1) == (
            usual if shown.on is None else shown.on
        )


class SerialNumber(Settings):
    start: int = Field(alias="register", ge=0, le=65500)
    """Its address on the wire, counted from 0."""
    count: int = Field(2, ge=1, le=32)
    """How many registers it takes."""
    table: Literal["holding", "input"] = "holding"
    """Which table it is in."""


class PumpMap(Settings):
    rate: Written
    """The speed register, scaled to mL/min, like { register = 3100, scale = 0.02 }."""
    max_rate_ml_min: float = Field(gt=0)
    """The pump's highest flow."""
    min_rate_ml_min: float = Field(0.0, ge=0)
    """Its lowest steady flow. By default, one count."""
    run: Switch | None = None
    """The start and stop register. Without one, a rate of 0 stops the pump."""
    volume: Written | None = None
    """The dose register, scaled to mL, on a pump that stops by itself after that volume."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.volume and not self.run:
            raise ValueError("a pump with a volume register needs a run register too")
        if self.volume and self.run and self.run.bit is not None:
            raise ValueError("a finite dose cannot be started by a bit: writing the others could repeat it")
        if self.rate.scale < 0 or (self.volume and self.volume.scale < 0):
            raise ValueError("a pump's scales must be positive")
        least = max(self.min_rate_ml_min, 0 if self.rate.type.startswith("float") else self.rate.scale)
        if least > self.max_rate_ml_min:
            raise ValueError("max_rate_ml_min is below the least rate; check the rate's scale")
        self.rate.words(self.max_rate_ml_min, "ABCD")
        self.rate.words(self.min_rate_ml_min if self.run else 0, "ABCD")
        return self


class LevelMap(Written):
    table: Literal["holding", "coil"] = "holding"
    """Which table it is in. A coil, or a single bit, is a relay: it is told its share of the time, in %."""
    unit: str = ""
    """The unit of the scaled value, such as "rpm"."""
    range: list[float] | None = Field(None, min_length=2, max_length=2)
    """The lowest and the highest value that the device takes. By default, whatever fits the register."""
    off: float | None = None
    """The value that switches it off. By default 0."""
    run: Switch | None = None
    """A register that switches it on and off, in place of `off`."""

    @property
    def is_relay(self) -> bool:
        return self.table == "coil" or (self.bit is not None and self.bits == 1)

    @property
    def limits(self) -> tuple[float, float]:
        return (self.range[0], self.range[1]) if self.range else self.span

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.is_relay:
            for key in ("type", "scale", "offset", "range", "off", "run"):
                if getattr(self, key) != LevelMap.model_fields[key].default:
                    raise ValueError(f"a relay is only on or off; leave {key} out")
            return self
        lowest, highest = self.limits
        if lowest >= highest:
            raise ValueError("write the lowest value of the range first")
        if self.off is None and not (self.run or lowest <= 0 <= highest):
            raise ValueError("0 is outside its range, so say what switches it off: give off or run")
        for value in (*(self.range or ()), *(() if self.run else (self.off or 0.0,))):
            self.words(value, "ABCD")
        return self


class ModbusSettings(Settings):
    address: Address = 1
    """The device's Modbus address (its unit ID). Over TCP it may be 0."""
    order: Order = "ABCD"
    """The order of the bytes in its 32-bit and 64-bit numbers, A being the most significant."""
    channels: dict[str, Channel] = Field(default_factory=dict)
    """What can be read, by a name of your choice."""
    pumps: dict[str, PumpMap] = Field(default_factory=dict)
    """Its pumps, by name: "1" for the only one."""
    levels: dict[str, LevelMap] = Field(default_factory=dict)
    """What it can be set to hold, for `[outputs]`, by a name of your choice."""
    setup: list[Constant] = Field(default_factory=list)
    """Registers to write on connecting, such as a direction, remote control or a set point."""
    watchdog: Watchdog | None = None
    """The register that arms the device's own watchdog, written on connecting."""
    serial_number: SerialNumber | None = None
    """Registers that tell it from others of its kind. Without them, swapped cables go unnoticed."""
    single_writes: bool = True
    """Whether to write one register with function 6. False uses function 16 for everything."""
    read_back_within_s: float = Field(0.5, ge=0, le=10)
    """How long its registers may take to show what was written."""

    def written(self) -> dict[str, Writable]:
        """Each cell that is ever written, by its place in the file."""
        cells: dict[str, Writable | None] = {}
        for name, pump in self.pumps.items():
            cells |= {f"pumps.{name}.{part}": getattr(pump, part) for part in ("rate", "run", "volume")}
        for name, level in self.levels.items():
            cells |= {f"levels.{name}": level, f"levels.{name}.run": level.run}
        cells |= {f"setup[{number}]": cell for number, cell in enumerate(self.setup, 1)}
        return {place: cell for place, cell in (cells | {"watchdog": self.watchdog}).items() if cell}

    @model_validator(mode="after")
    def _has_a_use(self) -> Self:
        if not (self.channels or self.pumps or self.levels):
            raise ValueError(
                'give it channels, pumps or levels, like channels.ph = { register = 0, type = "float32" }'
            )
        return self
