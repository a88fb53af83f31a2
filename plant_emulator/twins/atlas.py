"""Atlas EZO circuits: a reading every second until told otherwise, and acknowledgements that can be off."""

import math
import re
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from plant_emulator.twin import Twin

_NUMBER = r"-?[0-9]+\.?[0-9]*"
_MAX_RATE_ML_MIN, _FULL_ML_MIN = 58.5, 105.0
_COMMAND_S = 0.3


class EzoTwin(Twin):
    kind: ClassVar[str]
    reading_s: ClassVar[float] = _COMMAND_S

    def power_up(self) -> None:
        stored = {"continuous": True, "acknowledges": True, "points": 2}
        self.memory = {**stored, **self.memory, "sent_s": self.world.now_s}
        self.unasked.append(b"*RS\r*RE\r")

    @abstractmethod
    def reading(self) -> str: ...

    def obey(self, command: str) -> list[str] | None:
        """The lines of data for one of this circuit's own commands. None if it is no such command."""
        return None

    def answer(self, request: bytes) -> bytes:
        command = request.decode("latin-1").upper()
        firmware = self.memory.get("firmware", "2.16")
        if firmware < "2":  # it knows this switch by another name
            command = re.sub("^RESPONSE,", "*OK,", command.replace("*OK", "?"))
        facts = {"I": f"?i,{self.kind},{firmware}", "STATUS": "?Status,P,5.038"}
        facts["CAL,?"] = f"?Cal,{self.memory['points']}"
        facts["C,?"] = f"?C,{int(self.memory['continuous'])}"
        lines: list[str] | None = []
        if command in ("C,0", "C,1", "*OK,0", "*OK,1"):
            self.memory["continuous" if command[0] == "C" else "acknowledges"] = command[-1] == "1"
        elif re.fullmatch(rf"CAL(,CLEAR|(,MID|,LOW|,HIGH)?,{_NUMBER})?", command):
            # The middle buffer clears the other points. Calibrating changes no emulated reading.
            kept = 0 if "MID" in command else min(self.memory["points"], 2 if "HIGH" in command else 1)
            self.memory["points"] = 0 if "CLEAR" in command else kept + 1
        elif command == "R" or command in facts:
            lines = [facts.get(command) or self.reading()]
        else:
            lines = self.obey(command)
        if lines is None:
            lines = ["*ER"]
        elif self.memory["acknowledges"] and command != "X" and "*ER" not in lines:
            lines.append("*OK")
        return "".join(f"{line}\r" for line in lines).encode()

    def thinks_s(self, request: bytes) -> float:
        return self.reading_s if request.upper() == b"R" else _COMMAND_S

    def answer_garbled(self) -> bytes:
        return b"*ER\r"

    def step(self) -> None:
        # However far time has jumped, one reading stands for all that were sent.
        if self.world.now_s >= self.memory["sent_s"] + 1:
            self.memory["sent_s"] = math.floor(self.world.now_s)
            if self.memory["continuous"]:
                self.unasked.append(f"{self.reading()}\r".encode())

    def _values(self, digits: int, *channels: str) -> str:
        values = [self.sense(channel) for channel in channels]
        return "no output" if any(map(math.isnan, values)) else ",".join(f"{v:.{digits}f}" for v in values)


class PhTwin(EzoTwin):
    kind, reading_s = "pH", 0.9
    resting: Mapping[str, float] = {"ph": 7.0}

    def reading(self) -> str:
        return self._values(3, "ph")

    def obey(self, command: str) -> list[str] | None:
        if re.fullmatch(f"T,{_NUMBER}", command):
            self.memory["temperature"] = float(command[2:])
            return []
        return [f"?T,{self.memory.get('temperature', 25):.2f}"] if command == "T,?" else None


class DoTwin(EzoTwin):
    kind, reading_s = "D.O.", 0.6
    resting: Mapping[str, float] = {"oxygen": 6.6, "saturation": 80.0}

    def reading(self) -> str:
        return self._values(2, "oxygen", "saturation")

    def obey(self, command: str) -> list[str] | None:
        return {"O,?": ["?,O,%,mg"], "P,?": ["?,P,101.30"]}.get(command)


class RtdTwin(EzoTwin):
    kind, reading_s = "RTD", 1.0
    resting: Mapping[str, float] = {"temperature": 25.0}

    def reading(self) -> str:
        return self._values(3, "temperature").replace("no output", "-1023.000")

    def obey(self, command: str) -> list[str] | None:
        return ["?S,c"] if command == "S,?" else None


class Co2Twin(EzoTwin):
    kind, reading_s = "CO2", 1.0
    resting: Mapping[str, float] = {"co2": 2000.0}

    def reading(self) -> str:
        return self._values(0, "co2")

    def obey(self, command: str) -> list[str] | None:
        return ["?,O,ppm"] if command == "O,?" else None


class PumpTwin(EzoTwin):
    kind = "PMP"
    pumps = ("1",)

    def power_up(self) -> None:
        super().power_up()
        turned_ml = self.motors["1"].turned_ml
        self.memory |= {"asked": "0.00", "dose_from_ml": turned_ml, "total_from_ml": turned_ml}
        self.memory["paused"] = None  # or the rate and the volume to go on with

    def reading(self) -> str:
        return f"{self.motors['1'].turned_ml - self.memory['dose_from_ml']:.2f}"

    def halted(self, pump: str, cause: str) -> None:
        if cause == "finished":
            self.unasked.append(f"*DONE,{self.reading()}\r".encode())

    def obey(self, command: str) -> list[str] | None:
        memory, motor = self.memory, self.motors["1"]
        if command == "X":
            motor.stop()
            memory["paused"] = None
            return [f"*DONE,{self.reading()}"]
        if command == "P":
            held = memory["paused"]
            memory["paused"] = [motor.rate_ml_min, motor.left_ml or None] if motor.running else None
            motor.run(*held or [0])
            return []
        if command == "CLEAR":
            memory["total_from_ml"] = motor.turned_ml
            return []
        if order := re.fullmatch(rf"(DC?),({_NUMBER}|-?\*)(?:,([0-9]+\.?[0-9]*|\*))?", command):
            return self._dose(*order.groups(""))
        total = f"{motor.turned_ml - memory['total_from_ml']:.2f}"
        return {
            "D,?": [f"?D,{memory['asked']},{int(motor.running)}"],
            "DC,?": [f"?MAXRATE,{_MAX_RATE_ML_MIN}"],
            "TV,?": [f"?TV,{'-' if memory['asked'][0] == '-' else ''}{total}"],
            "ATV,?": [f"?ATV,{total}"],
            "P,?": [f"?P,{int(bool(memory['paused']))}"],
            "PV,?": ["?PV,12.00"],
        }.get(command)

    def _dose(self, verb: str, amount: str, time: str) -> list[str]:
        size, minutes = (math.inf if "*" in text else abs(float(text or 0)) for text in (amount, time))
        if (time and not minutes) or (verb == "DC" and not time):
            return ["*ER"]
        volume_ml, rate = (
            (size * minutes, size) if verb == "DC" else (size, size / minutes if time else _FULL_ML_MIN)
        )
        if not volume_ml >= 0.5:
            return ["*MINVOL", "*ER"]
        if time and not 0.4999 <= rate <= _MAX_RATE_ML_MIN:
            return ["*TOOFAST", "*ER"] if rate > 1 else ["*ER"]
        self.memory |= {"asked": amount, "paused": None, "dose_from_ml": self.motors["1"].turned_ml}
        self.motors["1"].run(rate, volume_ml if volume_ml < math.inf else None)
        return []
