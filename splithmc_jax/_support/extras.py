"""Import an optional dependency, or say which extra brings it."""

import importlib
from typing import Any


def require(module: str, extra: str, feature: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}, from the extra [{extra}]: "
            f'pip install "splithmc-jax[{extra}]"'
        ) from error
