"""The ids of nodes, as text. No I/O."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

_NODE = re.compile(
    r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?"
    r"(s=.+|i=[0-9]{1,10}|g=[0-9A-Fa-f]{8}(?:-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}|b=.+)",
    re.DOTALL,
)


@dataclass(frozen=True)
class NodeName:
    """`namespace` is a URI, or an index, which holds only until the server next starts."""

    namespace: int | str
    identifier: str

    @classmethod
    def parse(cls, text: str) -> "NodeName":
        found = _NODE.fullmatch(text)
        if not found or int(found[1] or 0) >= 2**16 or (found[3][0] == "i" and int(found[3][2:]) >= 2**32):
            raise ValueError(
                f'"{text}" is no node id; write it like "ns=2;s=Unit1.pH" or "nsu=urn:maker;s=Unit1.pH"; '
                "`hil scan opc.tcp://...` lists them"
            )
        return cls(unquote(found[2]) if found[2] else int(found[1] or 0), found[3])

    def __str__(self) -> str:
        if isinstance(self.namespace, int):
            return f"ns={self.namespace};{self.identifier}"
        return f"nsu={self.namespace.replace('%', '%25').replace(';', '%3B')};{self.identifier}"

    def by_uri(self, namespaces: Sequence[str]) -> "NodeName":
        """As it is, if the server has no such index."""
        if isinstance(self.namespace, int) and 0 < self.namespace < len(namespaces):
            return NodeName(namespaces[self.namespace] or self.namespace, self.identifier)
        return self
