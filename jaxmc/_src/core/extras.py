"""Optional dependencies, imported only when they are used."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    """Imports `module`, or says how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `pip install {package}`, or with "
            f"`pip install 'jaxmc[{extra}]'` (in a checkout, `pip install '.[{extra}]'`)."
        ) from error
