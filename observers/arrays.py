"""The type of every vector and matrix here, which can also be restored from a snapshot's lists."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator

Array: TypeAlias = Annotated[NDArray[np.float64], PlainValidator(lambda data: np.array(data, dtype=float))]
