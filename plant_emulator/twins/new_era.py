"""New Era NE-1000: an alarm at power-up that swallows a command, and a Safe mode with a watchdog."""

import math
import re
from typing import Any

from plant_emulator.twin import Twin

_ML_MIN_PER = {"MM": 1.0, "MH": 1 / 60, "UM": 1e-3, "UH": 1e-3 / 60}
_NUMBER = r"((?=[0-9.]{1,5}(?![0-9.]))(?![0-9]{5})[0-9]+\.?[0-9]{0,3})"


def _checksum(data: bytes) -> bytes:
    value = 0
    for byte in data:
        value ^= byte << 8
        for _ in range(8):
            value = (value << 1 ^ 0x1021 if value & 0x8000 else value << 1) & 0xFFFF
    return value.to_bytes(2)


def _shown(value: float) -> str:
    return f"{min(value, 9999):.3f}"[:5]


class NewEraTwin(Twin):
    pumps = ("1",)
    forgets_after_s = 0.5

    def power_up(self) -> None:
        bore_mm = self.settings.get("diameter_mm") or 26.59
        stored = {
            "DIA": float(f"{bore_mm:.4g}"),
            "RAT": [1.0, "MM"],
            "VOL": [0.0, "ML" if bore_mm > 14 else "UL"],
        }
        program = {"FUN": "RAT", "PHN": 1, "phases": {}}
        self.memory = stored | program | {"DIR": "INF", "SAF": 0, "writes": 0} | self.memory
        self.memory["purging"] = False
        self.memory |= {"alarm": "R", "heard_s": None, "paused_ml": None, "moved": {"INF": 0.0, "WDR": 0.0}}
        self.memory["counted_ml"] = self.motors["1"].turned_ml
        self._raise("R")

    def split(self, heard: bytes) -> tuple[list[bytes], bytes]:
        requests = []
        while start := re.search(b"[\2\r]", heard):
            if start[0] == b"\r":
                end, first = start.end(), 0
            elif len(heard) < start.end() + 1 or len(heard) < (end := start.end() + heard[start.end()]):
                break
            else:
                end, first = max(end, start.end() + 1), start.start()
            requests.append(heard[first:end])
            heard = heard[end:]
        return requests, heard[-300:]

    def addressed(self, request: bytes) -> bool:
        safe = request[:1] == b"\2"
        number = re.match(rb" *([0-9]{0,2})", request[2:-3] if safe else request)
        mine = number is not None and int(number[1] or 0) == self.settings.get("address", 0)
        return mine and (safe or not self.memory["SAF"])

    def answer(self, request: bytes) -> bytes:
        if request[:1] == b"\2" and request[-3:] != _checksum(request[2:-3]) + b"\3":
            return self.answer_garbled()
        said = (request[2:-3] if request[:1] == b"\2" else request).decode("latin-1").upper()
        command = re.sub(r"^[0-9]{0,2}", "", re.sub(r"[\0- ]", "", said))
        self.memory["heard_s"] = self.world.now_s
        if alarm := self.memory["alarm"]:
            self.memory["alarm"] = ""
            # An alarm answers in the framing that was asked for, or a client could not read it.
            return self._frame(f"A?{alarm}", safe=command != "SAF0" and (request[:1] == b"\2"))
        data = self._obey(command[:3], command[3:])
        return self._frame(self._status() + data, safe=bool(self.memory["SAF"]))

    def answer_garbled(self) -> bytes:
        return self._frame(f"{self._status()}?COM", safe=bool(self.memory["SAF"]))

    def wakes_s(self) -> float:
        armed = self.memory["SAF"] and self.memory["heard_s"] is not None
        return float(self.memory["heard_s"] + self.memory["SAF"]) if armed else math.inf

    def step(self) -> None:
        if self.world.now_s >= self.wakes_s():
            self.motors["1"].stop()
            self.memory["heard_s"] = None
            self._raise("T")

    def halted(self, pump: str, cause: str) -> None:
        if cause == "finished":
            self._select(self.memory["PHN"] + 1)
            self._run_phase()
        elif cause == "stall":
            self._raise("S")
        elif cause == "stop-key":
            self.memory["paused_ml"] = self.memory["VOL"][0] and self._volume_ml()

    def _select(self, phase: int) -> None:
        """The settings in `memory` are those of one phase of the stored program."""
        memory = self.memory
        shown: dict[str, Any] = {key: memory[key] for key in ("FUN", "RAT", "DIR")}
        memory["phases"][str(memory["PHN"])] = shown | {"volume": memory["VOL"][0]}
        chosen = dict(memory["phases"].get(str(phase), shown | {"FUN": "STP", "volume": 0.0}))
        memory["VOL"][0] = chosen.pop("volume")
        memory |= chosen | {"PHN": phase}

    def _run_phase(self) -> None:
        if self.memory["FUN"] == "RAT":
            self.motors["1"].run(self._rate_ml_min(), self._volume_ml() or None)
        else:
            self._select(1)

    def _raise(self, alarm: str) -> None:
        self.memory["alarm"] = alarm
        if self.memory["SAF"]:
            self.unasked.append(self._frame(f"A?{alarm}", safe=True))

    def _frame(self, text: str, *, safe: bool) -> bytes:
        data = f"{self.settings.get('address', 0):02d}{text}".encode()
        return b"\2" + (bytes([len(data) + 4]) + data + _checksum(data) if safe else data) + b"\3"

    def _status(self) -> str:
        if self.motors["1"].running:
            return "X" if self.memory["purging"] else "I" if self.memory["DIR"] == "INF" else "W"
        return "S" if self.memory["paused_ml"] is None else "P"

    def _rate_ml_min(self) -> float:
        return float(self.memory["RAT"][0] * _ML_MIN_PER[self.memory["RAT"][1]])

    def _volume_ml(self) -> float:
        return float(self.memory["VOL"][0] * (1 if self.memory["VOL"][1] == "ML" else 1e-3))

    def _obey(self, name: str, argument: str) -> str:
        memory, motor = self.memory, self.motors["1"]
        memory["moved"][memory["DIR"]] += motor.turned_ml - memory["counted_ml"]
        memory["counted_ml"] = motor.turned_ml
        match name, argument:
            case "RUN", "" if not motor.running:
                if memory["paused_ml"] is None:
                    self._select(1)
                    self._run_phase()
                else:
                    motor.run(self._rate_ml_min(), memory["paused_ml"] or None)
                memory |= {"paused_ml": None, "purging": False}
            case "PUR", "" if not motor.running:
                memory |= {"paused_ml": None, "purging": True}
                motor.run(5.1005 * math.pi * (memory["DIA"] / 20) ** 2)
            case "STP", "":
                memory["paused_ml"] = motor.left_ml if motor.running and not memory["purging"] else None
                motor.stop()
            case "CLD", "INF" | "WDR":
                memory["moved"][argument] = 0.0
            case ("", "") | ("RUN", ""):
                pass
            case _, "":
                return self._tell(name)
            case _:
                return self._adjust(name, argument) if motor.running else self._store(name, argument)
        return ""

    def _adjust(self, name: str, argument: str) -> str:
        """While it pumps, the rate can change but not its unit, and the direction only with no volume set."""
        memory, motor = self.memory, self.motors["1"]
        same_unit = argument.lstrip("0123456789.") in ("", memory["RAT"][1])
        if not {"SAF": True, "RAT": same_unit, "DIR": not memory["VOL"][0]}.get(name):
            return "?NA"
        if not (error := self._store(name, argument)) and name == "RAT":
            motor.run(self._rate_ml_min(), motor.left_ml or None)
        return error

    def _tell(self, name: str) -> str:
        memory, unit = self.memory, self.memory["VOL"][1]
        infused, withdrawn = (_shown(ml * (1 if unit == "ML" else 1e3)) for ml in memory["moved"].values())
        answers = {
            "VER": "NE1000V3.928",
            "DIA": _shown(memory["DIA"]),
            "RAT": _shown(memory["RAT"][0]) + memory["RAT"][1],
            "VOL": _shown(memory["VOL"][0]) + unit,
            "DIR": memory["DIR"],
            "SAF": str(memory["SAF"]),
            "PHN": f"{memory['PHN']:02d}",
            "FUN": memory["FUN"],
            "DIS": f"I{infused}W{withdrawn}{unit}",
        }
        return str(answers.get(name, "?"))

    def _store(self, name: str, argument: str) -> str:
        memory = self.memory
        number = re.fullmatch(rf"{_NUMBER}(MM|MH|UM|UH|)", argument)
        value, unit = (float(number[1]), number[2]) if number else (math.nan, "")
        area_cm2 = math.pi * (memory["DIA"] / 20) ** 2
        speed_cm_min = value * _ML_MIN_PER[unit or memory["RAT"][1]] / area_cm2
        if name == "DIA" and 0.1 <= value <= 50:
            memory["DIA"], memory["VOL"][1] = value, "ML" if value > 14 else "UL"
        elif name == "RAT" and 0.004205 / 60 <= speed_cm_min <= 5.1005:
            memory["RAT"] = [value, unit or memory["RAT"][1]]
        elif name == "VOL" and (number or argument in ("ML", "UL")):
            memory["VOL"][0 if number else 1] = value if number else argument
        elif (name == "DIR" and argument in ("INF", "WDR")) or (name == "SAF" and value in range(256)):
            memory[name] = argument if name == "DIR" else int(value)
        elif name == "PHN" and 1 <= value <= 41:
            self._select(int(value))
        elif name == "FUN" and argument in ("RAT", "STP"):
            memory["FUN"] = argument
        else:
            return "?OOR" if name in ("DIA", "RAT", "VOL", "SAF", "PHN") else "?"
        memory["writes"] += 1
        return ""
