"""Runs something once torch is imported, without importing it."""

import importlib
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

_waiting: list[Callable[[], object]] = []


def with_torch(action: Callable[[], object]) -> None:
    """Acts now if torch is imported, and else at the end of its import."""
    if "torch" in sys.modules:
        action()
        return
    if not _waiting:
        sys.meta_path.insert(0, _AfterTorch())
    _waiting.append(action)


def import_with_torch(name: str) -> None:
    def attempt() -> None:
        # Our half-made modules cannot be imported from. The public ones see to this themselves.
        if not any(map(_is_half_made, list(sys.modules))):
            with suppress(ImportError):  # raised again at our first use; torch's import is good
                importlib.import_module(name)

    if "torch" in sys.modules:
        importlib.import_module(name)
    else:
        with_torch(attempt)


class _AfterTorch:
    """Finds torch as usual, and adds what is waiting to the end of its loading."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(fullname) if fullname == "torch" else None
        if spec is None or spec.loader is None:
            return None
        load_torch = spec.loader.exec_module

        def load(module: ModuleType) -> None:
            load_torch(module)
            sys.meta_path.remove(self)
            while _waiting:
                _waiting.pop(0)()

        spec.loader.exec_module = load  # type: ignore[method-assign]
        return spec


def _is_half_made(name: str) -> bool:
    spec = sys.modules[name].__spec__ if name.startswith("cbm_torch.") else None
    return getattr(spec, "_initializing", False)
