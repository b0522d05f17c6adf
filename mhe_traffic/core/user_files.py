"""Run a Python file that the user has named, such as a solver or a model."""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from mhe_traffic.core.errors import InputError, last_line
from mhe_traffic.core.files import PathLike


def module_of(path: PathLike) -> ModuleType:
    """Import a file. It can import its neighbours, and its part under `__main__` does not run."""
    file = Path(path).resolve()
    spec = spec_from_file_location(f"_user_{file.stem}", file)
    if not (file.is_file() and spec and spec.loader):
        raise InputError(f"there is no Python file {path}")
    module = sys.modules[spec.name] = module_from_spec(spec)
    sys.path.insert(0, str(file.parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} fails with {type(error).__name__}: {last_line(error)}") from error
    finally:
        sys.path.remove(str(file.parent))
    return module
