"""The devices on one bus, and whether a newcomer fits in with them. No I/O."""

from collections.abc import Hashable

from drivers.errors import SettingsError
from drivers.ports import Line


class Tenants:
    """`baud` and `format` are those given for the bus. A network has no line to agree on."""

    def __init__(self, baud: int | None, format: str | None, *, is_networked: bool) -> None:
        self._baud, self._format, self._is_networked = baud, format, is_networked
        self._first: tuple[str, Line] | None = None
        self._drivers: dict[Hashable, str] = {}

    @property
    def line(self) -> Line:
        return self._as_set(self._first[1] if self._first else Line())

    def admit(self, driver: str, factory: Line, addresses: list[Hashable]) -> None:
        """Take a device on. One with no addresses needs the port to itself. Raises SettingsError."""
        if self._drivers and (not addresses or None in self._drivers):
            other = next(iter(self._drivers.values()))
            loner = other if addresses else driver
            cause = f"this bus already has a {other}, and a {loner} cannot share its port"
            raise SettingsError([(("bus",), f"{cause}; give each a bus of its own")])
        for address in addresses:
            if other := self._drivers.get(address, ""):
                cause = f"a {other} on this bus already has address {address}"
                raise SettingsError([(("address",), f"{cause}; give each device its own")])
        if self._first and not self._is_networked and self._as_set(factory) != self.line:
            other, theirs = self._first
            cause = f"a {driver} leaves the factory at {factory}, but the {other} on this bus at {theirs}"
            cure = "set the devices alike and give the bus that baud and format"
            raise SettingsError([(("bus",), f"{cause}; {cure}")])
        self._first = self._first or (driver, factory)
        self._drivers.update(dict.fromkeys(addresses or [None], driver))

    def dismiss(self, addresses: list[Hashable]) -> None:
        for address in addresses or [None]:
            self._drivers.pop(address, None)

    def _as_set(self, factory: Line) -> Line:
        return Line(self._baud or factory.baud, self._format or factory.format)
