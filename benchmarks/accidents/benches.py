"""A random bench and what it is asked to do, as an experiment file. Its vessel is small and its feed fast."""

import copy
from random import Random
from typing import Any

Document = dict[str, Any]
VOLUME_ML = 200

_DRIVE = {"rate": {"register": 0, "scale": 0.01}, "run": {"register": 1}, "max_rate_ml_min": 60}
_NODE = {"node": "ns=2;s=Pump.SP", "unit": "mL/min", "max_rate_ml_min": 60}
PUMPS: list[Document] = [
    {"driver": "ismatec-reglo-icc", "tube_mm": 3.17},
    {"driver": "new-era-ne1000", "diameter_mm": 38},
    {"driver": "masterflex", "ml_per_rev": 0.8},
    {"driver": "masterflex-usb", "ml_per_rev": 0.2},
    {"driver": "watson-marlow", "model": "520Du", "ml_per_rev": 0.4, "pulses_per_rev": 10982},
    {"driver": "watson-marlow", "model": "323Du", "ml_per_rev": 0.1},
    {"driver": "longer", "model": "BT100-1F", "ml_per_rev": 0.6},
    {"driver": "longer", "model": "WT600-2J", "ml_per_rev": 0.045},
    {"driver": "atlas-ezo-pmp"},
    {"driver": "waveshare-ao", "signal": "4-20mA", "pumps": {"1": {"max_rate_ml_min": 60}}},
    {"driver": "waveshare-relay"},
    {"driver": "modbus", "pumps": {"1": _DRIVE}},
    {"driver": "modbus", "pumps": {"1": _DRIVE | {"volume": {"register": 2, "scale": 0.01}}}},
    {"driver": "opc-ua", "allow_writes": True, "pumps": {"1": _NODE}},
]
_BALANCES: list[Document] = [
    {"driver": "mettler-sics"},
    {"driver": "sartorius-sbi"},
    {"driver": "modbus", "channels": {"weight": {"register": 0, "type": "float32", "unit": "g"}}},
]
_ON_RS485 = ("modbus", "waveshare-ao", "waveshare-relay", "hamilton-ph", "hamilton-do", "hamilton-dencytee")


class Builder:
    """A `quiet` bench has room and medium enough, and asks for nothing that cannot be done."""

    def __init__(self, dice: Random, *, quiet: bool) -> None:
        self.dice, self.quiet = dice, quiet
        self.cycle_s = dice.choice([30, 60, 60, 120])
        self.cycles = dice.randint(55, 75) if quiet else dice.randint(28, 52)
        self._shares_a_line = dice.random() < 0.4
        tables = ("buses", "devices", "pumps", "sensors", "bottles", "outputs", "loops", "safety")
        self.file: Document = {"vessel": {}, "timing": {"cycle": f"{self.cycle_s} s"}}
        self.file |= {table: {} for table in tables} | {"profile": [], "actions": []}
        self.file["emulator"] = {"pumps": {}, "noise": {}, "faults": [], "script": []}

    def build(self) -> Document:
        dice, is_fed_batch = self.dice, self.dice.random() < 0.15
        self._vessel(is_fed_batch)
        self._pump("feed")
        if not is_fed_batch:
            self._pump("harvest")
        self._balances()
        self._profile(is_fed_batch)
        if dice.random() < 0.25:
            self._reactor()
        if dice.random() < 0.25:
            self._actions()
        if self.quiet or dice.random() < 0.3:
            self.file["emulator"]["evaporation"] = f"{dice.uniform(0.05, 0.3):.2f} mL/h"
        return self.file

    def time(self, cycles: float) -> str:
        return f"{cycles * self.cycle_s:.1f} s"

    def rate(self, scale: float = 1.0) -> str:
        """Of one to four hundredths of the vessel in a cycle."""
        return f"{scale * self.dice.uniform(0.01, 0.04) * 3600 / max(self.cycle_s, 60):.3f} /h"

    def _device(self, name: str, device: Document) -> str:
        device, buses = copy.deepcopy(device), self.file["buses"]
        if self._shares_a_line and device["driver"] in _ON_RS485:
            buses.setdefault("rs485", {"port": "COM99", "baud": 19200, "format": "8N2"})
            device |= {"bus": "rs485", "address": len(self.file["devices"]) + 1}
        else:
            device["bus"] = f"{name}_port"
            port = f"opc.tcp://{name.replace('_', '-')}.invalid:4840" if device["driver"] == "opc-ua" else ""
            buses[device["bus"]] = {"port": port or f"COM{len(buses) + 1}"}
        self.file["devices"][name] = device
        return name

    def _pump(self, name: str, **keys: Any) -> None:
        dice, pumps, devices = self.dice, self.file["pumps"], self.file["devices"]
        many = [
            each for each in devices if devices[each]["driver"] in ("ismatec-reglo-icc", "waveshare-relay")
        ]
        used = [each["source"] for each in (*pumps.values(), *self.file["outputs"].values())]
        free = [f"{each}.{n}" for each in many for n in (1, 2, 3) if f"{each}.{n}" not in used]
        if free and dice.random() < 0.6:
            source = free[0]
        else:
            kinds = [PUMPS[0], PUMPS[10]] if keys.get("role") else [PUMPS[0], *PUMPS]
            source = self._device(f"{name}_drive", dice.choice(kinds)) + ".1"
        if devices[source.partition(".")[0]]["driver"] == "waveshare-relay":
            keys["flow"] = "3 mL/min" if keys.get("role") == "additive" else "50 mL/min"
        pumps[name] = {"source": source, **keys}
        if self.quiet or dice.random() < 0.5:
            error = dice.choice([-0.01, 0.01]) if self.quiet else dice.uniform(-0.01, 0.01)
            self.file["emulator"]["pumps"][name] = round(1 + error, 4)

    def _vessel(self, is_fed_batch: bool) -> None:
        dice = self.dice
        room_ml = dice.choice([40, 60] if self.quiet else [20, 30, 50])
        self.file["vessel"] = {
            "volume": f"{VOLUME_ML} mL",
            "max_volume": f"{VOLUME_ML + room_ml + is_fed_batch * (600 if self.quiet else 80)} mL",
            "min_volume": f"{VOLUME_ML - dice.choice([40, 60] if self.quiet else [12, 30])} mL",
        }
        if not is_fed_batch and dice.random() < 0.25:
            self.file["vessel"]["harvest"] = "dip-tube"
        if not self.quiet and dice.random() < 0.15:
            self.file["vessel"]["on_limit"] = dice.choice(["pause", "stop"])
        if dice.random() < 0.3:
            self.file["safety"]["fallback_rate"] = self.rate(0.25)

    def _balance(self, name: str) -> str:
        self.file["sensors"][name] = {
            "source": self._device(f"{name}s", self.dice.choice(_BALANCES)) + ".weight"
        }
        if self.quiet or self.dice.random() < 0.5:
            self.file["emulator"]["noise"][name] = {"floor": self.dice.choice([0.05, 0.1, 0.2])}
        return name

    def _balances(self) -> None:
        dice = self.dice
        if dice.random() < 0.45:
            self.file["vessel"]["sensor"] = self._balance("vessel_scale")
        for pump in list(self.file["pumps"]):
            if dice.random() < 0.5:
                size_ml = 5000 if self.quiet or dice.random() < 0.8 else dice.randint(80, 200)
                bottle = self.file["bottles"][pump] = {"volume": f"{size_ml} mL", "warn_before": "1 s"}
                if dice.random() < 0.7:
                    bottle |= {"sensor": self._balance(f"{pump}_scale"), "correct_flow": dice.random() < 0.3}
                    if not self.quiet and dice.random() < 0.2:
                        bottle["on_flow_error"] = dice.choice(["fallback", "pause", "stop"])

    def _profile(self, is_fed_batch: bool) -> None:
        dice, profile = self.dice, self.file["profile"]
        scale = 0.25 if is_fed_batch else 1.0
        for _ in range(dice.choice([0, 0, 1, 2, 3])):
            profile.append(self._step(scale))
        if is_fed_batch:
            profile.append({"hold": f"{dice.uniform(1, 2) * 3600 / self.cycle_s:.1f} mL/h"})
        elif dice.random() < 0.25:
            profile.append(self._feedback())
        else:
            profile.append({"hold": self.rate()})

    def _step(self, scale: float) -> Document:
        dice, length = self.dice, {"for": self.time(self.dice.uniform(2, 8))}
        match dice.choice(["hold", "batch", "ramp", "sine", "exponential", "bolus", "bolus", "inducer"]):
            case "hold":
                return {"hold": self.rate(scale)} | length
            case "batch":
                return {"hold": "0 /h"} | length
            case "ramp":
                return {"ramp": [self.rate(scale), self.rate(scale)]} | length
            case "sine":
                wave = {"mean": self.rate(scale), "amplitude": self.rate(scale / 4), "period": self.time(6)}
                return {"sine": wave} | length
            case "exponential":
                return {"exponential": {"start": self.rate(scale / 2), "growth": "2 /h"}} | length
            case "inducer":
                if "inducer" not in self.file["pumps"]:
                    self._pump("inducer")
                return {"bolus": f"{dice.randint(6 if self.quiet else 3, 6)} mL", "pump": "inducer"}
        return {"bolus": f"{dice.randint(6 if self.quiet else 3, 6)} mL"}

    def _feedback(self) -> Document:
        dice, top_per_h = self.dice, 0.05 * 3600 / max(self.cycle_s, 60)
        probe = self._device("density", {"driver": "hamilton-dencytee"})
        self.file["model"] = {"use": "optical-density"}
        self.file["sensors"]["OD"] = {"source": f"{probe}.cell_density", "noise": {"relative": 0.005}}
        self.file["sensors"]["OD"]["on_fault"] = dice.choice(["warn", "warn", "fallback", "pause"])
        self.file["emulator"] |= {"initial": {"OD": 0.5}, "parameters": {"mu": round(top_per_h / 3, 3)}}
        law: Document = {"variable": "OD", "max_rate": f"{top_per_h:g} /h"}
        law |= {"fallback": "recent"} if dice.random() < 0.5 else {}
        match dice.choice(["held", "bursts", "pi"]):
            case "held":
                return {"turbidostat": law | {"set_point": 0.5}}
            case "bursts":
                return {"turbidostat": law | {"between": [0.47, 0.53]}}
        tuning = {"diluting": "lowers", "gain": f"{4 * top_per_h:g} /h", "integral_time": self.time(20)}
        return {"pi": law | tuning | {"set_point": 0.5}}

    def _reactor(self) -> None:
        dice, file = self.dice, self.file
        pace = {"every": self.time(dice.choice([0.5, 1])), "alarm_after": self.time(20 if self.quiet else 6)}
        file["emulator"]["reactor"] = {"start_c": 30, "start_ph": 7.0 if self.quiet else 6.85}
        wanted = dice.sample(["pH", "DO", "T"], dice.choice([1, 1, 2, 3]))
        if "pH" in wanted or "T" in wanted:
            self._device("electrode", {"driver": "hamilton-ph"})
        if "pH" in wanted:
            file["sensors"]["pH"] = {"source": "electrode.ph", "noise": {"floor": 0.005}}
            self._pump("base", role="additive")
            file["loops"]["pH"] = {"set_point": 7.0, "raise_with": "base", "tolerance": 0.2, **pace}
        if "T" in wanted:
            file["sensors"]["T"] = {"source": "electrode.temperature", "noise": {"floor": 0.02}}
            if dice.random() < 0.5:
                name, source = "heater", self._device("mains", {"driver": "waveshare-relay"}) + ".4"
                file["outputs"][name] = {"source": source}
            else:
                bath = self._device("bath", {"driver": dice.choice(["lauda", "julabo", "huber"])})
                file["outputs"][name := "jacket"] = {"source": f"{bath}.temperature", "range": [20, 45]}
            file["loops"]["T"] = {"set_point": 30, "raise_with": name, "tolerance": 2, **pace}
        if "DO" in wanted:
            probe = self._device("optode", {"driver": "hamilton-do"})
            file["sensors"]["DO"] = {"source": f"{probe}.oxygen", "noise": {"floor": 0.3}}
            motor = self._device("motor", {"driver": dice.choice(["ika", "heidolph-overhead"])})
            stirrer = {
                "source": f"{motor}.speed",
                "range": [200, 1200],
                "on_stop": dice.choice(["hold", "off"]),
            }
            file["outputs"]["stirrer"] = stirrer
            file["loops"]["DO"] = {"set_point": 30, "raise_with": "stirrer", **pace}

    def _actions(self) -> None:
        dice, file = self.dice, self.file
        for kind in dice.sample(["antifoam", "sampler", "lamp"], dice.choice([1, 2])):
            when = {
                dice.choice(["at", "every"]): self.time(
                    dice.uniform(25, 40) if self.quiet else dice.uniform(6, 15)
                )
            }
            if kind == "lamp":
                file["outputs"]["lamp"] = {
                    "source": self._device("lights", {"driver": "waveshare-relay"}) + ".5"
                }
                file["actions"].append(when | {"set": {"lamp": "on"}})
            else:
                self._pump(kind, role="sampler" if kind == "sampler" else "additive")
                file["actions"].append(when | {"dose": {kind: f"{dice.choice([1, 2])} mL"}})
