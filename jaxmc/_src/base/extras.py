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
            f"This needs {package}, the extra jaxmc[{extra}]. Run `pip install {package}`, or in "
            f"a checkout of jaxmc `pip install '.[{extra}]'`."
        ) from error
