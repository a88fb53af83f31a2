"""IKA and Heidolph stirrers. What one shows for a value that it cannot measure is our guess."""

import re

from plant_emulator.twins.appliances import StirrerTwin, number_after


class IkaTwin(StirrerTwin):
    """Silent but for questions and the watchdog's commands, and only those restart its timer."""

    def power_up(self) -> None:
        super().power_up()
        self.memory |= {"fallback": 0.0, "mode": 2}

    def obey(self, command: str) -> str | None:
        memory, is_hotplate = self.memory, self.settings["kind"] == "hotplate"
        channels = {"1": "temperature", "2": "plate"} if is_hotplate else {"3": "temperature", "5": "torque"}
        if channel := (channels | {"4": "speed"}).get(command[6:]) if command[:6] == "IN_PV_" else None:
            return f"{self.shown(channel, '.1f')} {command[6:]}"
        if is_hotplate and (match := re.fullmatch(r"OUT_(WD1|WD2|SP_12|SP_42)@(\d{1,4})", command)):
            return self._watch(match[1], int(match[2]))
        speed = number_after("OUT_SP_4 +", command)
        if speed is not None and 0 <= speed <= (1500 if is_hotplate else 2000) and not memory["trouble"]:
            memory["set_point"] = speed
        elif command in ("START_4", "STOP_4", "RESET"):
            memory["on"] = command == "START_4"
        name = "RCT digital" if is_hotplate else "EUROSTAR 60 control"
        return {"IN_NAME": name, "IN_SP_4": f"{memory['set_point']:.1f} 4"}.get(command)

    def _watch(self, what: str, value: int) -> str | None:
        if what == "SP_42":
            self.memory["fallback"] = float(value)
        elif (what, value) == ("WD2", 0):
            self.memory |= {"watchdog_s": 0, "trouble": ""}
        elif what != "SP_12":
            if not 20 <= value <= 1500:
                return None
            self.memory |= {"watchdog_s": value, "mode": int(what[2]), "heard_s": self.world.now_s}
        return str(value)

    def trip(self) -> None:
        self.memory |= {"trouble": "WD", "set_point": self.memory["fallback"], "on": self.memory["mode"] == 2}


class HeidolphTwin(StirrerTwin):
    def split(self, heard: bytes) -> tuple[list[bytes], bytes]:
        *requests, rest = heard.split(b"\r\n")
        return requests, rest[-80:]

    def answer(self, request: bytes) -> bytes:
        self.memory["heard_s"] = self.world.now_s
        return super().answer(request)


class HeidolphHotplateTwin(HeidolphTwin):
    """It has only the extended protocol. That a failed link check stops the motor is our guess."""

    def obey(self, command: str) -> str | None:
        memory = self.memory
        if channel := {"IN_PV_1": "temperature", "IN_PV_3": "plate", "IN_PV_5": "speed"}.get(command):
            return f"{command} {self.shown(channel, '.1f', '---' if channel == 'speed' else '999.9')}"
        status = -1 if memory["trouble"] else 1 if memory["on"] else 2
        if (value := {"STATUS": status, "IN_SP_3": round(memory["set_point"])}.get(command)) is not None:
            return f"{command} {value}"
        if (speed := number_after("OUT_SP_3 ", command)) is not None:
            memory["set_point"] = min(max(speed, 100.0), 1400.0)
        elif command in ("START_2", "STOP_2"):
            memory["on"] = command == "START_2" and not memory["trouble"]
        elif command in ("CC_ON", "CC_OFF"):
            memory["watchdog_s"] = 10 if command == "CC_ON" else 0
        elif command != "PA_NEW":
            return None
        return command


class HeidolphOverheadTwin(HeidolphTwin):
    def obey(self, command: str) -> str | None:
        memory = self.memory
        if re.fullmatch(r"R\d{4}", command):
            memory["set_point"] = min(float(command[1:]), 2000.0)
            memory["on"] = bool(memory["set_point"]) and not memory["trouble"]
            return f"{command}\r\n\r\nSET:{memory['set_point']:04.0f}"
        if command in ("r", "m"):
            label, channel = ("RPM", "speed") if command == "r" else ("NCM", "torque")
            return f"{label}: {self.shown(channel, '04.0f')}"
        if command == "F":
            memory["watchdog_s"] = 60
        elif command == "C":
            memory["trouble"] = ""
        return {
            "s": f"SET: {memory['set_point']:04.0f}",
            "f": f"FLT: {memory['trouble'] or 'No Error'}!",
            "T": "HT:100P",
            "F": "F",
            "C": "Clear Error",
        }.get(command)
