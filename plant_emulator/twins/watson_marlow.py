"""Watson-Marlow drives: every command is echoed, none is acknowledged, and a bad one is ignored."""

import re

from plant_emulator.twin import Twin


class WatsonMarlowTwin(Twin):
    pumps = ("1",)

    def power_up(self) -> None:
        self.memory = {"rpm": 10.0, "turn": "CW", **self.memory, "zero_ml": self.motors["1"].turned_ml}

    def addressed(self, request: bytes) -> bool:
        return re.match(rf"(#|0?{self.settings.get('address', 1)})[A-Z]".encode(), request) is not None

    def answer(self, request: bytes) -> bytes:
        motor = self.motors["1"]
        was_running = motor.running
        reply = self._obey(request.decode("latin-1").lstrip("#0123456789"))
        if motor.running and not was_running:
            self.memory["started_s"] = self.world.now_s
        # The manuals say neither whether CR is echoed nor what ends a reply, so both vary.
        dice = self.world.dice(self.name)
        ending = dice.choice(("", "\r", "\r\n")) if reply else ""
        return request + (dice.choice(("\r", "\r", "")) + reply + ending).encode()

    def _obey(self, command: str) -> str:
        memory, motor, ml_per_rev = self.memory, self.motors["1"], self.settings["ml_per_rev"]
        ml_per_pulse = ml_per_rev / (self.settings.get("pulses_per_rev") or 1)
        small = self.settings["model"] == "323Du"
        if command in ("SI", "SD"):
            command = f"SP{memory['rpm'] + (1 if command == 'SI' else -1):g}"
        elif command == "RC":
            command = "RL" if memory["turn"] == "CW" else "RR"
        pulses = round((motor.turned_ml - memory["zero_ml"]) / ml_per_pulse)
        late = self.world.fault("late-read-back", self.name)
        is_hidden = late and self.world.now_s < memory.get("started_s", 0) + late.details["delay_s"]
        running = int(motor.running and not is_hidden)
        speed = re.fullmatch(r"SP([0-9]{1,3})" if small else r"SP([0-9]{1,3}(?:\.[0-9])?)", command)
        if speed and 0 < float(speed[1]) <= (self.settings.get("max_rpm") or 220):
            memory["rpm"] = float(speed[1])
            if motor.running:
                motor.run(memory["rpm"] * ml_per_rev, motor.left_ml or None)
        elif command == "GO":
            motor.run(memory["rpm"] * ml_per_rev)
        elif command == "ST":
            motor.stop()
        elif command in ("RR", "RL"):
            memory["turn"] = "CW" if command == "RR" else "CCW"
        elif command == "ZY":
            return str(running)
        elif command == "RS" and small:
            return f"323Du {memory['rpm']:.0f} {memory['turn']} {running} !"
        elif command == "RS":
            model = self.settings["model"].replace("530", "520")  # as the 530's manual has it
            head = f"{model} {ml_per_rev:.2f} 520R 1.6MM {memory['rpm']:.1f} {memory['turn']}"
            return f"{head} P/N {self.settings.get('address', 1)} {pulses} {running} !"
        elif not small and (dose := re.fullmatch("DO([0-9]{1,10})(,[0-9]+)?", command)):
            motor.run(memory["rpm"] * ml_per_rev, int(dose[1]) * ml_per_pulse)
        elif not small and command == "TC":
            memory["zero_ml"] = motor.turned_ml
        return str(pulses) if command == "RT" and not small else ""
