"""Julabo, Lauda and Huber circulators, with limits of 0 and 100 °C. A Julabo is in remote mode."""

import math
import re

from plant_emulator.twins.appliances import CirculatorTwin, number_after

_LOWEST, _HIGHEST = 0.0, 100.0


class JulaboTwin(CirculatorTwin):
    """Only its status says what was wrong with a command, and only set points feed its watchdog."""

    def power_up(self) -> None:
        super().power_up()
        self.memory.setdefault("remote", True)
        self.memory |= {"watchdog_s": self.settings.get("watchdog_s") or 0, "alarm": ""}

    def obey(self, command: str) -> str | None:
        memory, command = self.memory, command.lower()
        if channel := {"in_pv_00": "bath", "in_pv_02": "external"}.get(command):
            return self.shown(channel, ".2f", "---.--")
        if command == "status":
            state = f"{'REMOTE' if memory['remote'] else 'MANUAL'} {'START' if memory['on'] else 'STOP'}"
            alarm, memory["alarm"] = memory["alarm"], ""
            return str(alarm or memory["trouble"] or f"{2 * memory['remote'] + memory['on']:02d} {state}")
        facts = {"version": "JULABO CORIO CD V 2.3.1", "in_sp_00": f"{memory['set_point']:.2f}"}
        if reply := (facts | {"in_mode_05": str(int(memory["on"]))}).get(command):
            return reply
        memory["alarm"] = self._write(command)
        return None

    def _write(self, command: str) -> str:
        celsius = number_after("out_sp_00 ", command)
        if celsius is None and command not in ("out_mode_05 0", "out_mode_05 1", "out_mode_01 0"):
            return "-08 INVALID COMMAND"
        if not self.memory["remote"]:
            return "-09 COMMAND NOT ALLOWED IN CURRENT OPERATING MODE"
        if celsius is not None:
            if not _LOWEST <= celsius <= _HIGHEST:
                return "-10 VALUE TOO SMALL" if celsius < _LOWEST else "-11 VALUE TOO LARGE"
            self.memory |= {"set_point": celsius, "heard_s": self.world.now_s, "trouble": ""}
        elif command.startswith("out_mode_05"):
            self.memory["on"] = command.endswith("1")
        return ""

    def trip(self) -> None:
        self.memory |= {"set_point": self.at_power_up, "trouble": "-1501 WARNING: TIMEOUT SERIAL INTERFACE"}


class LaudaTwin(CirculatorTwin):
    """It stops when its watchdog trips, as a PRO does. That START clears the alarm is our guess."""

    def obey(self, command: str) -> str | None:
        memory, command = self.memory, command.replace(" ", "_")
        memory["heard_s"] = self.world.now_s
        if channel := {"IN_PV_00": "bath", "IN_PV_01": "bath", "IN_PV_03": "external"}.get(command):
            return self.shown(channel, "06.2f", "ERR_33")
        if (celsius := number_after("OUT_SP_00_", command)) is not None:
            if not _LOWEST <= celsius <= _HIGHEST:
                return "ERR_6"
            memory["set_point"] = celsius
        elif re.fullmatch(r"OUT_SP_08_\d{1,2}", command):
            memory["watchdog_s"] = int(command[10:])
        elif command in ("START", "STOP"):
            memory |= {"on": command == "START", "trouble": ""}
        else:
            return {
                "TYPE": "PRO",
                "IN_SP_00": f"{memory['set_point']:06.2f}",
                "IN_MODE_02": str(int(not memory["on"])),
                "STATUS": "-1" if memory["trouble"] else "0",
                "STAT": "0100000" if memory["trouble"] else "0000000",
            }.get(command, "ERR_3")
        return "OK"

    def answer_garbled(self) -> bytes:
        return b"ERR_3\r\n"

    def trip(self) -> None:
        self.memory |= {"on": False, "trouble": "alarm 22"}


class HuberTwin(CirculatorTwin):
    def thinks_s(self, request: bytes) -> float:
        return 0.15

    def obey(self, command: str) -> str | None:
        if not (match := re.fullmatch(r"\{M([0-9A-F]{2})([0-9A-F]{4}|\*{4})", command)):
            return None
        memory, address = self.memory, match[1]
        if match[2] != "****":
            value = int.from_bytes(bytes.fromhex(match[2]), signed=True)
            if address == "00":
                memory["set_point"] = min(max(value / 100, _LOWEST), _HIGHEST)
            elif address == "14" and value in (0, 1):
                memory["on"] = bool(value)
        if channel := {"01": "bath", "07": "external"}.get(address):
            celsius = self.sense(channel)
            value = -15100 if math.isnan(celsius) else round(100 * celsius)
        else:
            error = int(memory["trouble"] or 0)
            status = 0b10011 * memory["on"] | bool(error) << 8 | 1 << 14
            facts = {"00": round(100 * memory["set_point"]), "05": error, "06": 0, "0A": status}
            value = (facts | {"14": int(memory["on"])}).get(address, 0x7FFF)
        return f"{{S{address}{value & 0xFFFF:04X}"
