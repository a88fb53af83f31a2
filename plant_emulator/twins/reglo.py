"""Ismatec Reglo ICC: four channels that a digit addresses only once channel addressing is on."""

import re
from typing import Any

import numpy as np

from plant_emulator.twin import Twin

_BORES_MM, _TOP_FLOWS_ML_MIN = (0.13, 0.51, 1.02, 1.52, 2.06, 3.17), (0.11, 1.7, 6.3, 13, 20, 35)
_EVENT_CODES = {"finished": "A", "stop-key": "1", "stall": "3"}
_DONE, _FAILED = "*", "#"


def _line(text: object) -> str:
    return f"{text}\r\n"


def _scientific(value: float) -> str:
    text = f"{value:.3E}"
    return f"{text[0]}{text[2:5]}E{int(text[6:]):+d}"


def _top(channel: dict[str, Any]) -> float:
    """The highest flow, with any calibration made on the keypad."""
    return round(float(channel["top"] * channel.get("calibration", 1.0)), 2)


class RegloTwin(Twin):
    pumps = ("1", "2", "3", "4")

    def power_up(self) -> None:
        self.memory |= {"by_channel": False, "events": False}
        for name, motor in self.motors.items():
            factory = {"mode": "L", "turn": "J", "rpm": 10.0, "f": 1.0, "v": 1.0, "time_s": 60.0}
            factory |= {"bore": 1.52, "top": 13.0, "by_flow": False}
            self.memory.setdefault(name, factory)["zero_ml"] = motor.turned_ml

    def addressed(self, request: bytes) -> bool:
        digit = request[:1].decode("latin-1")
        if self.memory["by_channel"]:
            return digit in self.pumps
        return digit == str(self.settings.get("address", 1))

    def answer(self, request: bytes) -> bytes:
        digit, command = chr(request[0]), request[1:].decode("latin-1")
        if (reply := self._as_a_whole(command)) is None:
            names = [digit] if self.memory["by_channel"] else self.pumps
            replies = [self._as_channel(name, command) for name in names if name in self.pumps]
            reply = replies[0] if replies else _FAILED
        return reply.encode()

    def thinks_s(self, request: bytes) -> float:
        return 0.01  # its manual gives no figure

    def answer_garbled(self) -> bytes:
        return _FAILED.encode()

    def halted(self, pump: str, cause: str) -> None:
        if self.memory["events"]:
            self.unasked.append(_line(f"^X{pump}|{_EVENT_CODES[cause]}").encode())

    def _as_a_whole(self, command: str) -> str | None:
        match command:
            case "~0" | "~1":
                self.memory["by_channel"] = command == "~1"
            case "xE0" | "xE1":
                self.memory["events"] = command == "xE1"
            case "A" | "B":
                pass
            case "E":
                return "+" if any(motor.running for motor in self.motors.values()) else "-"
            case "~":
                return _line(int(self.memory["by_channel"]))
            case "xS":
                return _line(f"H{self.memory['serial_number']}")
            case _:
                facts = {"#": "REGLO ICC 0114 408", "(": "0114", "x!": "2", "xA": "4"}
                return _line(facts[command]) if command in facts else None
        return _DONE

    def _as_channel(self, name: str, command: str) -> str:
        channel = self.memory[name]
        if command == "H":
            return self._start(name)
        if command == "I":
            self.motors[name].stop()
        elif command in ("J", "K"):
            channel["turn"] = command
        elif command in ("L", "M", "O", "G", "N"):
            channel["mode"] = command
        elif command in ("xf0", "xf1"):
            channel["by_flow"] = command == "xf1"
        elif number := re.fullmatch(r"([fv])(?:([0-9]{4})([-+][0-9]))?", command):
            if number[2]:
                value = int(number[2]) * 10.0 ** (int(number[3]) - 3)
                channel[number[1]] = min(value, _top(channel)) if number[1] == "f" else value
            return _line(_scientific(channel[number[1]]))
        elif re.fullmatch("S[0-9]{6}", command) and 10 <= int(command[1:]) <= 10000:
            channel["rpm"] = int(command[1:]) / 100
        elif re.fullmatch("xT[0-9]{8}", command):
            channel["time_s"] = int(command[2:]) / 10
        elif re.fullmatch(r"\+[0-9]{4}", command) and 13 <= int(command[1:]) <= 317:
            channel["bore"] = int(command[1:]) / 100
            channel["top"] = round(float(np.interp(channel["bore"], _BORES_MM, _TOP_FLOWS_ML_MIN)), 2)
        else:
            return self._tell(channel, command, self.motors[name].turned_ml)
        return _DONE

    def _tell(self, channel: dict[str, Any], query: str, turned_ml: float) -> str:
        if query == ":":
            count_ml = turned_ml - channel["zero_ml"]
            unit, size = ("l", 1e3) if count_ml >= 1000 else ("ml", 1) if count_ml >= 1 else ("ul", 1e-3)
            return _line(f"{count_ml / size:.3f} {unit}")
        answers = {
            "xD": channel["turn"],
            "xM": channel["mode"],
            "xf": int(channel["by_flow"]),
            "xe": f"R {_scientific(channel['top'])}",
            "S": f"{channel['rpm']:.2f}",
            "+": f"{channel['bore']:.2f} mm",
            "?": f"{channel['top']:.2f} ml/min",
            "!": f"{_top(channel):.2f} ml/min",
            "xG": f"{int(turned_ml):010d}",
        }
        return _line(answers[query]) if query in answers else _FAILED

    def _start(self, name: str) -> str:
        channel = self.memory[name]
        rate, minutes = channel["f"], channel["time_s"] / 60
        if channel["mode"] == "G":
            rate = channel["v"] / minutes if minutes else 0
        elif channel["mode"] == "L" or (channel["mode"] != "M" and not channel["by_flow"]):
            rate = channel["rpm"] / 100 * _top(channel)
        volume = {"O": channel["v"], "G": channel["v"], "N": rate * minutes}.get(channel["mode"])
        if volume == 0 or not _top(channel) / 1001 <= rate <= _top(channel) * 1.0001:
            return "-"
        self.motors[name].run(rate, volume)
        if self.memory["events"] and volume:
            # The periodic progress report, sent at the most awkward moment: just before the reply.
            return _line(f"^U{name}|A|{round(60 * volume / rate):010d}|{0:010d}|0000") + _DONE
        return _DONE
