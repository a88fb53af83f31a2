"""Where the published fermentations are. They are not ours to ship."""

import os
from pathlib import Path

FOLDER = Path(os.environ.get("HIL_DATA") or Path(__file__).resolve().parents[3] / "shared" / "data")
