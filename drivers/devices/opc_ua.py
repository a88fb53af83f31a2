"""Any controller that speaks OPC UA: its nodes as sensors, as levels and as pumps' rates.

Tested against node-opcua, and against no vendor's server. None is known to have a watchdog for an outside
client, so what was written stays when the PC dies.
"""

import math
import zlib
from collections.abc import Collection, Hashable

from drivers.bus import Bus
from drivers.devices.opc_ua_map import (
    ML_MIN_PER,
    NodeChannel,
    NodeLevel,
    NodePump,
    OpcUaSettings,
    SetPointNode,
)
from drivers.dosing import Head, Stoppable, digits, every
from drivers.errors import NotSentError, ProtocolError, RefusalError
from drivers.instrument import Instrument, reading
from drivers.interface import Dose, Identity, Protection, PumpLimits, Reading
from drivers.levels import require_within
from drivers.opcua.names import NodeName
from drivers.opcua.nodes import Found, Nodes, explain


class OpcUa(Instrument[OpcUaSettings]):
    """Any controller that speaks OPC UA, by the ids of its nodes."""

    settings_model = OpcUaSettings
    speaks_opc_ua = True

    def __init__(self, bus: Bus, settings: OpcUaSettings) -> None:
        super().__init__(bus, settings)
        self.nodes = Nodes(self.link)
        self.whole: set[str] = set()  # the written nodes that hold no fractions
        self.channels = {name: channel.unit for name, channel in settings.channels.items()}
        self._rates = {name: Rate(self, pump) for name, pump in settings.pumps.items()}
        self.pumps = self._rates
        self.levels = {name: SetPoint(self, level) for name, level in settings.levels.items()}
        self._started: str | None = None

    @property
    def addresses(self) -> list[Hashable]:
        """Any number of devices may read one server, but a node has one writer."""
        own = f"{zlib.crc32(self.settings.model_dump_json().encode()):08x}"
        return [*self.settings.written().values()] or [own]

    def ask_identity(self) -> Identity:
        hello = self.nodes.hello()
        if self._started not in (None, hello["started"]):
            self.tell("the server has restarted")
        self._started = hello["started"]
        return Identity(hello["product"] or "OPC UA server", hello["uri"], hello["version"])

    def learn(self) -> None:
        written, problems = self.settings.written(), []
        for (place, node), about in zip(written.items(), self.nodes.describe(written.values()), strict=True):
            if about["status"] != "Good" or not about["is_writable"]:
                status = "BadNotWritable" if about["status"] == "Good" else about["status"]
                problems.append(f"{place}: {explain(node, status)}")
            elif about["is_whole"]:
                self.whole.add(node)
        if problems:
            raise RefusalError(". ".join(problems))
        for rate in self._rates.values():
            rate.learn()

    def set_up(self) -> None:
        for constant in self.settings.setup:
            if not self.holds(constant.node, constant.value):
                self.put(constant.node, constant.value)

    def advise(self) -> list[str]:
        channels = self.settings.channels
        found = self.nodes.read([each.node for each in channels.values()])
        if unknown := [
            f"channels.{name}: {explain(channel.node, each.status)}"
            for (name, channel), each in zip(channels.items(), found, strict=True)
            if each.status.startswith(("BadNodeId", "BadAttributeId"))
        ]:
            raise RefusalError(". ".join(unknown))
        nodes = [*(each.node for each in channels.values()), *self.settings.written().values()]
        lasting = {node: self.nodes.lasting(node) for node in nodes if not node.startswith("nsu=")}
        by_index = [(node, name) for node, name in lasting.items() if NodeName.parse(node).namespace]
        return [
            f'a server can renumber its namespaces between runs; write "{name}" for "{node}", and so on'
            for node, name in by_index[:1]
        ]

    def measure(self, channels: Collection[str]) -> dict[str, Reading]:
        asked = {name: self.settings.channels[name] for name in channels}
        found = self.nodes.read([channel.node for channel in asked.values()])
        return {name: _reading(asked[name], each) for name, each in zip(asked, found, strict=True)}

    def check(self) -> None:
        if self.settings.allow_writes:
            self.ask_identity()  # to notice a silence, or a restart
        if not all(self.holds(each.node, each.value) for each in self.settings.setup):
            self.tell("a node under setup has been changed on the controller")
        for name, rate in self._rates.items():
            if rate.strayed():
                self.tell(f"pump {name} no longer runs as it was told: it was changed on the controller")

    def holds(self, node: str, value: float, step: float = 0.0) -> bool:
        """Raises DeviceError if the node has no good value."""
        [found] = self.nodes.read([node])
        if found.value is None:
            raise ProtocolError(explain(node, found.status))
        # A Float holds 7.1 as 7.0999999.
        step = max(step, node in self.whole)
        return math.isclose(found.value, value, rel_tol=1e-6, abs_tol=0.501 * step or 1e-12)

    def put(self, node: str, value: float, step: float = 0.0) -> None:
        if not self.settings.allow_writes:
            raise NotSentError("this device is read-only")
        self.nodes.write(node, value)
        if not self.link.soon(lambda: self.holds(node, value, step), self.settings.read_back_within_s):
            raise ProtocolError(
                f"{node} does not show {value:g} after that was written; check that the controller is under "
                "remote control, or give the node its step, or the device a longer read_back_within_s"
            )

    def aim(self, output: SetPointNode, value: float | None, off: float = 0.0) -> None:
        """Set an output and switch it on, or with no value switch it off."""
        if value is not None or not output.run:
            raw = (off if value is None else value) / output.scale
            self.put(output.node, raw, (output.step or 0.0) / output.scale)
        if output.run:
            self.put(output.run.node, output.run.off if value is None else output.run.on)

    def is_at(self, output: SetPointNode, value: float | None, off: float = 0.0) -> bool:
        if run := output.run:
            is_so = self.holds(run.node, run.off if value is None else run.on)
            if value is None or not is_so:
                return is_so
        raw = (off if value is None else value) / output.scale
        return self.holds(output.node, raw, (output.step or 0.0) / output.scale)


def _reading(channel: NodeChannel, found: Found) -> Reading:
    if found.value is None:
        return reading(math.nan, channel.unit, fault=explain(channel.node, found.status))
    is_old = channel.max_age_s is not None and (found.age_s or 0.0) > channel.max_age_s
    fault = f"the server's value is {found.age_s:.0f} s old" if is_old else ""
    return reading(found.value * channel.scale, channel.unit, fault=fault)


class Rate(Head):
    def __init__(self, device: OpcUa, layout: NodePump) -> None:
        super().__init__(device)
        self._device, self._layout, self._ml_min = device, layout, ML_MIN_PER[layout.unit]
        self._told: Dose | None = None
        self._was_refused = False
        self.learn()

    def learn(self) -> None:
        layout = self._layout
        step = self._ml_min * max(layout.step or 0.0, layout.scale * (layout.node in self._device.whole))
        self.rate_step = every(step) if step else digits(5)
        slowest = min(
            max(layout.min_rate_ml_min or layout.max_rate_ml_min / 1000, step), layout.max_rate_ml_min
        )
        self.known_limits = PumpLimits(slowest, layout.max_rate_ml_min, 0.0, Protection.NONE)

    def go(self, dose: Dose) -> None:
        self._told, self._was_refused = None, False
        try:
            self._device.aim(self._layout, dose.rate_ml_min / self._ml_min)
        except RefusalError:
            self._was_refused = True
            raise
        self._told = dose

    def started(self, dose: Dose) -> bool | None:
        self._told = dose if self._runs(dose) else None
        if self._told is None and self._was_refused and not self.is_turning():
            return False
        return self._told is not None or None

    def is_turning(self) -> bool:
        return not self._device.is_at(self._layout, None)

    def halt(self) -> None:
        self._told = None
        self._device.aim(self._layout, None)

    def strayed(self) -> bool:
        told = self._told
        if told is None or self._runs(told) or self._told is not told:
            return False
        self._told = None
        return True

    def _runs(self, dose: Dose) -> bool:
        return self._device.is_at(self._layout, dose.rate_ml_min / self._ml_min)


class SetPoint(Stoppable):
    """A `Level`."""

    is_timed = False

    def __init__(self, device: OpcUa, layout: NodeLevel) -> None:
        super().__init__(device)
        self._device, self._layout, self._off = device, layout, layout.off or 0.0
        self.unit, self.range = layout.unit, (float(layout.range[0]), float(layout.range[1]))
        self._told: tuple[float | None] | None = None

    def set(self, value: float, period_s: float | None) -> None:
        require_within(self, value)
        with self.unless_stopped():
            self._aim(value)

    def halt(self) -> None:
        self._aim(None)

    def holds(self) -> bool:
        return self._told is not None and self._device.is_at(self._layout, self._told[0], self._off)

    def _aim(self, value: float | None) -> None:
        self._told = None
        self._device.aim(self._layout, value, self._off)
        self._told = (value,)
