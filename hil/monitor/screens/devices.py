"""The page with the health of each device, sensor and pump."""

from rich.text import Text
from textual.app import ComposeResult
from textual.containers import VerticalScroll

from hil.monitor.palette import TONES
from hil.monitor.reactors import View
from hil.monitor.screens.layout import Lines, Part, columns, hanging, heading, muted, text
from hil.monitor.screens.page import Page
from hil.record import wording
from hil.record.status import DeviceStatus
from hil.text import typeset, volume


class Devices(Page):
    def compose(self) -> ComposeResult:
        with VerticalScroll():
            yield Lines()

    def show(self, view: View) -> None:
        width, status, live = self.size.width - 3, view.status, wording.is_live(view.status)
        devices = status["devices"]
        header = [muted(word) for word in ("device", "health", "bus", "requests", "errors", "latency")]
        rows = [_device_row(name, device, live) for name, device in devices.items()]
        top, *table = columns([header, *rows], "<<<>>>", gap=3)
        lines = [heading("Devices" if live else "Devices, as last seen", width), top]
        for line, device in zip(table, devices.values(), strict=True):
            lines += [line, muted(f"  {' · '.join(filter(None, (device['driver'], device['identity'])))}")]
            if device["detail"]:
                colour = TONES["quiet" if device["ok"] else "critical"]
                lines += hanging(text(("  last error: ", colour)), text((device["detail"], colour)), width)
        sensors: list[list[Part]] = [
            [f.symbol, f.value, muted(typeset(f.unit)), muted(f"age {f.age}"), f.trouble or "good"]
            for f in wording.measured(status)
        ]
        pumps: list[list[Part]] = [
            [
                name,
                f"{wording.unknown_flow(status) or wording.number(pump['rate_ml_min'], 3)} mL/min",
                f"{volume(pump['total_ml'])} in all",
                muted(f"protection: {pump['protection']}"),
            ]
            for name, pump in status["pumps"].items()
        ]
        lines += [Text(), heading("Sensors", width)]
        for line, sensor in zip(columns(sensors, "<><<<", gap=2), status["sensors"].values(), strict=True):
            lines += hanging(text(line, "  "), muted(sensor["detail"]), width)
        lines += [Text(), heading("Pumps", width), *columns(pumps, "<>><", gap=2)]
        self.query_one(Lines).show(lines)


def _device_row(name: str, device: DeviceStatus, live: bool) -> list[Part]:
    health = ("✓ ok", TONES["good"]) if device["ok"] else ("✖ FAILING", f"bold {TONES['critical']}")
    share = (
        f" ({device['errors'] / device['requests']:.1%})" if device["errors"] and device["requests"] else ""
    )
    return [
        (name, "bold"),
        health if live else muted("? unknown"),
        device["bus"],
        str(device["requests"]),
        f"{device['errors']}{share}",
        f"{device['latency_s'] * 1000:.1f} ms",
    ]
