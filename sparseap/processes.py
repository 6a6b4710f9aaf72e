"""Running a function of this package in a process of its own.

`multiprocessing` cannot start one on a Dask worker, which is daemonic, and would import the user's
script again.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any


def start_python(function: Callable[[], None], **pipes: Any) -> subprocess.Popen[bytes]:
    code = f"from {function.__module__} import {function.__name__} as main; main()"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,  # Ctrl-C is for the caller to act on.
        **pipes,
    )
