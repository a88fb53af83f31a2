"""An Alicat mass flow controller, in ASCII or Modbus. Its set point stays when the PC dies, by default."""

import math
import re
from collections.abc import Mapping

from plant_emulator.modbus import ModbusError, ModbusTwin, from_words, to_words
from plant_emulator.twin import Mount, Twin

_GASES = ("Air", "Ar", "CH4", "CO", "CO2", "C2H6", "H2", "He", "N2", "N2O", "Ne", "O2")


class Valve(Twin):
    """The behaviour behind both protocols. Full scale is the file's, or 5 x 10^n above all that it asks."""

    resting: Mapping[str, float] = {"mass_flow": 0.0, "setpoint": 0.0, "pressure": 14.7, "temperature": 22.0}

    def __init__(self, mount: Mount) -> None:
        self._highest = mount.highest.get("setpoint", 0.0)
        super().__init__(mount)

    @property
    def full_scale(self) -> float:
        if given := self.settings.get("full_scale"):
            return float(given)
        wanted = self.settings.get("setpoint") or (500 if self.settings.get("unit") == "SCCM" else 5)
        return float(5 * 10 ** math.ceil(math.log10(max(wanted, self._highest) / 5)))

    def power_up(self) -> None:
        # One that nobody sets over the wire is taken to have been set on its keypad, which it remembers.
        by_hand = self.full_scale / 5 if self.settings.get("setpoint") is None else 0.0
        self.memory = {"gas": 0, "analog": False, **self.memory, "setpoint": by_hand, "flags": []}
        self.memory |= {"watchdog_s": 0.0, "heard_s": self.world.now_s, "command": [0, 0], "result": 0}

    def undisturbed(self, channel: str) -> float:
        return (
            float(self.memory["setpoint"]) if channel in ("mass_flow", "setpoint") else self.resting[channel]
        )

    def levels(self) -> Mapping[str, float]:
        return {"setpoint": self.memory["setpoint"]}

    def aim(self, setpoint: float) -> None:
        """An impossible set point is adjusted, and with an analog source any is ignored, without a word."""
        if not self.memory["analog"] and not math.isnan(setpoint):
            self.memory["setpoint"] = min(max(setpoint, 0.0), self.full_scale)


class AlicatTwin(Valve):
    def addressed(self, request: bytes) -> bool:
        return request[:1].upper() == str(self.settings.get("address", "A")).encode()

    def answer(self, request: bytes) -> bytes:
        letter, command = chr(request[0]).upper(), request[1:].decode("latin-1").upper().removeprefix("$$")
        lines = self._listing(command) or self._obey(command)
        return b"?\r" if lines is None else "".join(f"{letter} {line}\r" for line in lines).encode()

    def answer_garbled(self) -> bytes:
        return b"?\r"

    def _listing(self, command: str) -> list[str] | None:
        unit, memory = self.settings.get("unit", "SCCM"), self.memory
        if command == "??M*":
            facts = {
                4: f"Model Number MC-{self.full_scale:g}{unit}-D",
                5: f"Serial Number {memory['serial_number']}",
            }
            return [f" M0{n} {facts.get(n, 'Emulated instrument')}" for n in range(10)]
        if command == "??D*":
            fields = {
                "Abs Press": "PSIA",
                "Flow Temp": "`C",
                "Volu Flow": unit[1:],
                "Mass Flow": unit,
                "Setpt": unit,
            }
            if memory.get("is_old"):  # firmware 5
                old = {name.removesuffix(" Flow"): shown for name, shown in fields.items()}
                return [f" D0{n} {name:<11} signed -0.1 +500.0 {old[name]}" for n, name in enumerate(old, 2)]
            rows = enumerate(fields.items(), start=2)
            return [f"D0{n} 00{n} {name:<26} s decimal     7/2 012 02 {shown}" for n, (name, shown) in rows]
        return {
            "VE": ["  10v20.0-R24 Jan  9 2025,15:04:07"],
            "LS": [f"{self._number(memory['setpoint'])} {self._number(memory['setpoint'])} 12 {unit}"],
            "LSS": ["A" if memory["analog"] else "S"],
            "R122": ["  122 = 37"],
            "R46": [f"  046 = {memory['gas']}"],
        }.get(command)

    def _obey(self, command: str) -> list[str] | None:
        flags = self.memory["flags"]
        if setpoint := re.fullmatch(r"(L?S) ?(-?[0-9]+\.?[0-9]*)", command):
            self.aim(float(setpoint[2]))
            if setpoint[1] == "LS":
                return self._listing("LS")
        elif re.fullmatch("[0-9]{1,5}", command):
            self.aim(int(command) / 64000 * self.full_scale)
        elif (gas := re.fullmatch("W46=([0-9]{1,2})", command)) and int(gas[1]) < len(_GASES):
            self.memory["gas"] = int(gas[1])
            return self._listing("R46")
        elif command in ("H", "HC", "HP", "L"):
            flags[:] = sorted({*flags, "LCK" if command == "L" else "HLD"})
        elif command in ("C", "U"):
            flags[:] = sorted(set(flags) - {"LCK" if command == "U" else "HLD"})
        elif command not in ("", "V"):
            return None
        return [self._frame()]

    def _frame(self) -> str:
        pressure, temperature, flow = map(self.sense, ("pressure", "temperature", "mass_flow"))
        flags = [*self.memory["flags"], *(["MOV"] if flow > 1.28 * self.full_scale else [])]
        if math.isnan(pressure + temperature + flow):
            pressure, temperature, flow, flags = 0.0, 0.0, 0.0, [*flags, "ADC"]
        flows = " ".join(map(self._number, (flow, flow, self.memory["setpoint"])))
        gas = self.memory.get("mix") or _GASES[self.memory["gas"]]
        return " ".join([f"{pressure:+07.2f} {temperature:+07.2f} {flows} {gas:>6}", *flags])

    def _number(self, flow: float) -> str:
        return f"{flow:+07.{min(max(4 - math.floor(math.log10(self.full_scale)), 0), 6)}f}"


class AlicatModbusTwin(Valve, ModbusTwin):
    functions = (3, 4, 16)

    def answer(self, request: bytes) -> bytes:
        self.memory["heard_s"] = self.world.now_s
        return super().answer(request)

    def wakes_s(self) -> float:
        armed = self.memory["watchdog_s"] and self.memory["setpoint"]
        return float(self.memory["heard_s"] + self.memory["watchdog_s"]) if armed else math.inf

    def step(self) -> None:
        if self.world.now_s >= self.wakes_s():
            self.memory["setpoint"] = 0.0

    def read(self, unit: int, table: str, start: int, count: int) -> list[int]:
        memory, flow = self.memory, self.sense("mass_flow")
        status = to_words("I", 512 if math.isnan(flow) else 16 * (flow > 1.28 * self.full_scale))
        floats = {
            1009: memory["setpoint"],
            1349: memory["setpoint"],
            1351: 30.0,
            1353: self.sense("pressure"),
        }
        floats |= {1359: self.sense("temperature"), 1361: flow, 1363: flow, 1365: math.nan}
        floats |= {1202 + 2 * n: floats[at] for n, at in enumerate((1353, 1359, 1361, 1363, 1349))}
        blocks = {
            at: [0xFFFF] * 2 if math.isnan(value) else to_words("f", value) for at, value in floats.items()
        }
        blocks |= {999: [memory["command"][0], memory["result"]], 1087: [0x3F9E, 0x064B, 10, 20]}
        blocks |= {1093: to_words("I", memory["serial_number"]), 1199: [memory["gas"], *status], 1347: status}
        words = {at + offset: word for at, block in blocks.items() for offset, word in enumerate(block)}
        if start not in words:
            raise ModbusError(2)
        return [words.get(address, 0xFFFF) for address in range(start, start + count)]

    def write(self, table: str, start: int, words: list[int]) -> None:
        if len(words) != 2 or start not in (999, 1009, 1349):
            raise ModbusError(2)
        if start != 999:
            self.aim(from_words("f", words))
        elif words != self.memory["command"]:
            self.memory |= {"command": words, "result": 0 if words[0] in (0, 1, 4, 5, 32765) else 32769}
            if words[0] == 32765:
                self.memory["watchdog_s"] = words[1] / 10
            elif words[0] == 1 and words[1] < len(_GASES):
                self.memory["gas"] = words[1]
