"""Imports a module of ours together with torch, whichever of the two packages comes first."""

import importlib
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType


def import_with_torch(name: str) -> None:
    if "torch" in sys.modules:
        importlib.import_module(name)
    else:
        sys.meta_path.insert(0, _AfterTorch(name))


class _AfterTorch:
    """Finds torch as usual, and adds one import to the end of its loading."""

    def __init__(self, name: str) -> None:
        self.name = name

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(fullname) if fullname == "torch" else None
        if spec is None or spec.loader is None:
            return None
        load_torch = spec.loader.exec_module

        def load(module: ModuleType) -> None:
            load_torch(module)
            sys.meta_path.remove(self)
            # Our half-made modules cannot be imported from. Public ones see to it themselves.
            if not any(map(_is_half_made, list(sys.modules))):
                with suppress(ImportError):  # raised again at our first use; torch's import is good
                    importlib.import_module(self.name)

        spec.loader.exec_module = load  # type: ignore[method-assign]
        return spec


def _is_half_made(name: str) -> bool:
    spec = sys.modules[name].__spec__ if name.startswith("cbm_torch.") else None
    return getattr(spec, "_initializing", False)
