"""Longer pumps: escaped binary frames, and silence for a bad frame or another model's command."""

from plant_emulator.twin import Twin

_FLAG, _ESCAPE, _BROADCAST = 0xE9, 0xE8, 31


def _parity(data: bytes) -> int:
    result = 0
    for byte in data:
        result ^= byte
    return result


def _unescaped(data: bytes) -> bytes:
    stream = iter(data.removesuffix(bytes([_ESCAPE])))
    return bytes((byte + next(stream, 0)) % 256 if byte == _ESCAPE else byte for byte in stream)


class LongerTwin(Twin):
    pumps = ("1",)

    def power_up(self) -> None:
        stored = {"address": self.settings.get("address", 1), "speed": 60, "tube": [2, 1]}
        self.memory = {**stored, "dose": "000000640001000f4240000a", **self.memory, "flags": [0, 0]}

    def split(self, heard: bytes) -> tuple[list[bytes], bytes]:
        requests, rest = [], b""
        for part in heard.split(bytes([_FLAG]))[1:]:
            body = _unescaped(part)
            whole = len(body) > 1 and len(body) >= body[1] + 3
            rest = b"" if whole else bytes([_FLAG]) + part
            if whole and _parity(body[: body[1] + 3]) == 0:
                requests.append(body[: body[1] + 2])
        return requests, rest

    def addressed(self, request: bytes) -> bool:
        return request[0] in (self.memory["address"], _BROADCAST)

    def answer(self, request: bytes) -> bytes:
        payload = request[2:]
        reply = (
            self._as_flow_model(payload)
            if self.settings["model"] == "BT100-1F"
            else self._as_speed_model(payload)
        )
        reply = payload if payload == b"RID" else reply
        if not reply or request[0] == _BROADCAST:
            return b""
        body = bytes([request[0], len(reply)]) + reply
        escapes = {_ESCAPE: b"\xe8\0", _FLAG: b"\xe8\1"}
        return bytes([_FLAG]) + b"".join(escapes.get(byte, bytes([byte])) for byte in (*body, _parity(body)))

    def halted(self, pump: str, cause: str) -> None:
        self.memory["flags"][0] &= ~1

    def _as_speed_model(self, payload: bytes) -> bytes:
        memory = self.memory
        rpm_per_count, least, top = (1, 60, 600) if self.settings["model"] == "WT600-2J" else (0.1, 1, 1000)
        if payload == b"RJ":
            return payload + int(memory["speed"]).to_bytes(2) + bytes(memory["flags"])
        if payload[:3] == b"WID" and len(payload) == 4 and 1 <= payload[3] <= 30:
            memory["address"] = payload[3]
            return b"WID"
        if payload[:2] != b"WJ" or len(payload) != 6 or not least <= int.from_bytes(payload[2:4]) <= top:
            return b""
        memory["speed"], memory["flags"] = int.from_bytes(payload[2:4]), list(payload[4:])
        counts = (top if payload[4] & 2 else memory["speed"]) * (payload[4] & 1)
        self.motors["1"].run(counts * rpm_per_count * self.settings["ml_per_rev"])
        return b"WJ"

    def _as_flow_model(self, payload: bytes) -> bytes:
        memory, motor = self.memory, self.motors["1"]
        state, dose = bytes(memory["flags"][:1]), bytes.fromhex(memory["dose"])
        dispensing = self.settings.get("dispensing", True)
        if payload[:2] == b"WF" and len(payload) == 7:
            memory["speed"], memory["flags"] = int.from_bytes(payload[2:6]), [payload[6], 0]
            flow_ml_min = 100 * self.settings["ml_per_rev"] if payload[6] & 4 else memory["speed"] / 1e6
            motor.run(flow_ml_min * (payload[6] & 1))
            return payload[:6]
        if payload[:2] == b"WD" and len(payload) == 14:
            memory["dose"] = payload[2:].hex()
            return b"WD"
        if payload[:2] == b"WT" and len(payload) == 4:
            memory["tube"] = list(payload[2:])
            return b"WT"
        if payload[:3] == b"WSD" and len(payload) == 4 and dispensing:
            memory["flags"] = [payload[3], 0]
            volume_ml = int.from_bytes(dose[:4]) / 100 * int.from_bytes(dose[4:6])  # no repeats: for ever
            motor.run(int.from_bytes(dose[6:10]) / 1e6 * (payload[3] & 1), volume_ml or None)
            return b"WSD"
        queries = {b"RF": int(memory["speed"]).to_bytes(4) + state, b"RD": dose, b"RT": bytes(memory["tube"])}
        queries |= {b"RSD": state} if dispensing else {}
        return payload + queries[payload] if payload in queries else b""
