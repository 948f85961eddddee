"""Where things are in this checkout, so that no test depends on how deep its own file lies."""

import os
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
DOCS = CHECKOUT / "docs"
EXAMPLES = CHECKOUT / "examples"
TESTS = CHECKOUT / "tests"
DATA = TESTS / "data"
PACKS = TESTS / "packs"
STAND_INS = TESTS / "stand_ins"

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
"""With the programs of the environment that runs the tests first."""
