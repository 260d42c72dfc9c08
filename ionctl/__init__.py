"""The application: design files, studies, reports and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ionctl.result import Result, read_result
    from ionctl.runner import load_design, run_design

__version__ = "0.1.0"
__all__ = ["Result", "__version__", "load_design", "read_result", "run_design"]


def __getattr__(name: str) -> Any:
    # The command line imports this package, and must not wait for the solvers.
    if name not in __all__:
        raise AttributeError(f"module 'ionctl' has no attribute '{name}'")
    module = "ionctl.runner" if name.endswith("_design") else "ionctl.result"
    return getattr(importlib.import_module(module), name)
