"""Masterflex drives: the L/S that is deaf until it is numbered, and the USB kind with its serial mode."""

import re

from plant_emulator.twin import Twin

_ACK, _NAK, _ENQ = "\x06", "\x15", b"\x05"
_COMMAND = r"([A-Z])([-+]?[0-9]+\.?[0-9]*|)"


class MasterflexTwin(Twin):
    pumps = ("1",)

    def power_up(self) -> None:
        self.memory |= {"number": None, "enquired": False, "remote": 0, "rpm": 0.0, "to_go": 0.0, "fault": 0}
        self.memory["counted_ml"] = self.memory["zero_ml"] = self.motors["1"].turned_ml

    def split(self, heard: bytes) -> tuple[list[bytes], bytes]:
        return super().split(heard.replace(_ENQ, b"\r" + _ENQ + b"\r"))

    def addressed(self, request: bytes) -> bool:
        if self.memory["number"] is None:
            return request == _ENQ or (
                self.memory["enquired"] and bool(re.search(rb"\x02P[0-9]{2}$", request))
            )
        return request.rpartition(b"\2")[2].startswith(f"P{self.memory['number']}".encode())

    def answer(self, request: bytes) -> bytes:
        if request == _ENQ:
            self.memory["enquired"] = True
            return b"\2P?2\r"
        said = request.rpartition(b"\2")[2].decode("latin-1")
        self.memory["number"], reply = said[1:3], _ACK
        if not re.fullmatch(f"(?:{_COMMAND})*", said[3:]):
            return _NAK.encode()
        for letter, argument in re.findall(_COMMAND, said[3:]):
            reply = self._obey(letter, argument)
        return (reply if len(reply) == 1 else f"\2{reply}\r").encode()

    def thinks_s(self, request: bytes) -> float:
        return 0.01  # its manual gives no figure

    def answer_garbled(self) -> bytes:
        return _NAK.encode()

    def halted(self, pump: str, cause: str) -> None:
        self.memory["fault"] = {"stop-key": 4, "stall": 6}.get(cause, 0)

    def _obey(self, letter: str, argument: str) -> str:
        memory, motor, ml_per_rev = self.memory, self.motors["1"], self.settings["ml_per_rev"]
        turned = (motor.turned_ml - memory["counted_ml"]) / ml_per_rev
        memory["to_go"], memory["counted_ml"] = max(memory["to_go"] - turned, 0), motor.turned_ml
        slowest, fastest = self.settings.get("min_rpm") or 1.6, self.settings.get("max_rpm") or 100
        match letter, argument:
            case "S", "":
                return f"S{memory['rpm']:+06.1f}"
            case "S", _ if slowest <= abs(float(argument)) <= fastest:
                if motor.running and float(argument) * memory["rpm"] < 0:
                    return _NAK
                memory["rpm"] = float(argument)
                if motor.running:
                    motor.run(abs(memory["rpm"]) * ml_per_rev, motor.left_ml or None)
            case "V", _ if argument and 0 <= memory["to_go"] + float(argument) < 100_000:
                memory["to_go"] += float(argument)
            case "G", "" | "0":
                memory["fault"] = 0
                motor.run(abs(memory["rpm"]) * ml_per_rev, None if argument else memory["to_go"] * ml_per_rev)
                return _NAK if argument else _ACK  # a real drive refused G0 and started all the same
            case "H", "":
                motor.stop()
            case "Z", "" | "0":
                memory |= {"zero_ml": motor.turned_ml} if argument else {"to_go": 0.0}
            case "R" | "L", "":
                memory["remote"] = int(letter == "R")
            case "U", _ if re.fullmatch("[0-8][0-9]", argument) and int(argument):
                memory["number"] = argument
            case "A" | "K", "":
                return f"{letter}0"
            case "E", "":
                return f"E{memory['to_go']:08.2f}"
            case "C", "":
                return f"C{(motor.turned_ml - memory['zero_ml']) / ml_per_rev:010.2f}"
            case "I", "":
                state = 3 if motor.running else memory["fault"] or (2 if memory["to_go"] >= 0.005 else 1)
                return f"P{memory['number']}I{memory['remote']}00{state}0"
            case _:
                return _NAK
        return _ACK


class MasterflexUsbTwin(Twin):
    pumps = ("1",)

    def power_up(self) -> None:
        self.memory = {"rpm": 10.0, "ticks": 100, "mode": "L", "turn": "J", **self.memory, "serial": False}
        self.memory["zero_ml"] = self.motors["1"].turned_ml

    def addressed(self, request: bytes) -> bool:
        return request[:1] == str(self.settings.get("address", 1)).encode()

    def answer(self, request: bytes) -> bytes:
        command = request[1:].decode("latin-1")
        if command in ("RE0", "RE1"):
            self.memory["serial"] = command == "RE1"
            return b"*"
        reply = self._obey(command) if self.memory["serial"] else "~"
        # Whether a status has a terminator is not known, so it has one now and then.
        ended = len(reply) > 1 or self.world.dice(self.name, command).random() < 0.5
        return (f"{reply}\r\n" if ended else reply).encode()

    def answer_garbled(self) -> bytes:
        return b"#"

    def halted(self, pump: str, cause: str) -> None:
        if cause == "finished":
            self.memory["batches_done"] = self.memory.get("batches", 0)

    def _obey(self, command: str) -> str:
        memory, motor = self.memory, self.motors["1"]
        rate_ml_min = memory["rpm"] * self.settings["ml_per_rev"]
        top_rpm, total_ml = self.settings.get("max_rpm") or 600, motor.turned_ml - memory["zero_ml"]
        if re.fullmatch("S[0-9]{5}", command):  # in tenths of a percent
            command = f"R{round(int(command[1:]) * top_rpm / 10):06d}"
        if command == "H":
            # The factory's batch total is not known, so it is the worst: 0, which means without end.
            total, is_timed = memory.get("batches", 0), memory["mode"] == "N"
            to_go = total - memory.get("batches_done", 0)
            if not (is_timed and total):
                motor.run(rate_ml_min)
            elif to_go > 0:
                motor.run(rate_ml_min, to_go * rate_ml_min * memory["ticks"] / 600)
        elif re.fullmatch('"[0-9]{5}', command):
            memory["batches"] = int(command[1:])
        elif command == 'R"':
            memory["batches_done"] = 0
        elif command == "I":
            motor.stop()
        elif command in ("J", "K", "L", "N"):
            memory["turn" if command in "JK" else "mode"] = command
        elif re.fullmatch("V[0-9]{4}", command):
            memory["ticks"] = int(command[1:])
        elif command == "W":
            memory["zero_ml"] = motor.turned_ml
        elif re.fullmatch("R[0-9]{6}", command) and 0 < int(command[1:]) <= 100 * top_rpm:
            memory["rpm"] = int(command[1:]) / 100
        else:
            return {
                "R": f"{memory['rpm']:.2f}",
                "S": f"{100 * memory['rpm'] / top_rpm:.1f}",
                ":": f"{total_ml:.3f} mL",
                "RB": f"{total_ml / self.settings['ml_per_rev']:.2f}",
                "RC": f"{self.settings.get('address', 1)},{int(motor.running)},{int(memory['turn'] == 'K')}",
                "V": str(memory["ticks"]),
                '"': f"{memory.get('batches_done', 0)}/{memory.get('batches', 0)}",
                "E": "+" if motor.running else "-",
                "#": "Masterflex L/S 1.0",
                "(": "1.00",
            }.get(command, "#")
        return "*"
