"""Balances. One whose load has changed since it was last asked is unstable, as under a feed bottle."""

import math
from collections.abc import Mapping

from plant_emulator.twin import Twin

_STEADY_G = 0.1


class Pan(Twin):
    resting: Mapping[str, float] = {"weight": 500.0}

    def power_up(self) -> None:
        self.memory = {"tare_g": 0.0, **self.memory, "last_g": None, "moved_s": None}

    def reboot(self) -> None:
        super().reboot()
        self.tare()  # it takes whatever stands on it for zero

    def tare(self) -> None:
        if not math.isnan(gross_g := self.sense("weight")):
            self.memory["tare_g"] = gross_g

    def weigh(self) -> tuple[float, bool]:
        """The net weight, which is NaN when overloaded, and whether it is stable."""
        gross_g, memory = self.sense("weight"), self.memory
        if not abs(gross_g) < 99_999:
            return math.nan, False
        if memory["last_g"] is not None and abs(gross_g - memory["last_g"]) > _STEADY_G:
            memory["moved_s"] = self.world.now_s
        memory["last_g"] = gross_g
        return gross_g - memory["tare_g"], memory["moved_s"] != self.world.now_s


class MettlerTwin(Pan):
    def power_up(self) -> None:
        super().power_up()
        self.unasked.append(self.answer(b"I4"))

    def answer(self, request: bytes) -> bytes:
        return f"{self._obey(request.decode('latin-1'))}\r\n".encode()

    def answer_garbled(self) -> bytes:
        return b"ET\r\n"

    def _obey(self, command: str) -> str:
        if command in ("S", "SI", "T", "TI", "Z", "ZI"):
            net_g, stable = self.weigh()
            name, state = "S" if command == "SI" else command, "S" if stable else "D"
            if math.isnan(net_g) or not (stable or command.endswith("I")):
                return f"{name} {'+' if math.isnan(net_g) else 'I'}"
            if name != "S":
                self.tare()
            return {"Z": "Z A", "ZI": f"ZI {state}"}.get(name, f"{name} {state} {net_g:10.2f} g")
        if command == "TAC":
            self.memory["tare_g"] = 0.0
        number = f'I4 A "B{self.memory["serial_number"]:09d}"'
        return {
            "@": number,
            "I4": number,
            "I1": 'I1 A "01" "2.30" "2.20" "" ""',
            "I2": 'I2 A "MS12002TS 12200.90 g"',
            "I3": 'I3 A "4.20"',
            "TA": f"TA A {self.memory['tare_g']:10.2f} g",
            "TAC": "TAC A",
            "M21 0 0": "M21 A",
        }.get(command, "ES")


class SartoriusTwin(Pan):
    def split(self, heard: bytes) -> tuple[list[bytes], bytes]:
        """A command needs no terminator: it is one capital, or runs to an underscore."""
        requests, rest = [], b""
        for part in heard.split(b"\x1b")[1:]:
            size = 1 if part[:1].isupper() else 3
            rest = b"" if len(part) >= size else b"\x1b" + part
            requests += [] if rest else [part[:size]]
        return requests, rest

    def answer(self, request: bytes) -> bytes:
        if request in (b"T", b"U", b"V"):
            self.tare()
        texts = {b"x1_": "BCE6202I-1S", b"x2_": f"00{self.memory['serial_number']}", b"x3_": "00-59-05"}
        line = self._printed() if request == b"P" else texts.get(request)
        return f"{line}\r\n".encode() if line else b""

    def _printed(self) -> str:
        net_g, stable = self.weigh()
        if self.memory.get("is_adjusting"):
            return f"{'Stat':<8}{'Cal.Int.':<12}"
        if math.isnan(net_g):
            return f"{'Stat':<11}{'High':<9}"
        unit = self.settings.get("unit") or "g"
        number = {
            "g": f"{abs(net_g):8.2f}",
            "kg": f"{abs(net_g) / 1e3:8.5f}",
            "mg": f"{abs(net_g) * 1e3:8.0f}",
        }[unit]
        shown = "!" if self.memory.get("is_marked") else unit if stable else ""
        return f"{self.memory.get('label', 'N'):<6}{'-' if net_g < 0 else '+'} {number} {shown:<3}"
