"""Generated source to machine code through numba, cached on disk.

Each function has a folder, named after its source and the versions that compiled it. Numba keeps
its files there, and we add their checksum, because damaged machine code could give wrong numbers.
The source that runs is always the one in memory; the file is there since numba needs one.
"""

import ast
import contextlib
import hashlib
import platform
import shutil
import sys
import tempfile
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ncs_sim.core import progress
from ncs_sim.core.cache import cache_folder
from ncs_sim.core.errors import warn
from ncs_sim.equations.codegen import Function

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

_SOURCE, _CHECKSUM = "kernel.py", "checksum"
_TASK = "compiling the equations"


class _ForNumba(ast.NodeTransformer):
    """Numba can neither catch our errors nor grow an array.

    So an error leaves the function, and record([...]) fills a buffer, of which the function
    returns the bytes used before its own result.
    """

    def __init__(self) -> None:
        self._records = False

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.FunctionDef:
        self.generic_visit(node)
        if self._records:
            last = node.body[-1]
            assert isinstance(last, ast.Return) and last.value is not None
            ending = f"return 8 * filled, {ast.unparse(last.value)}"
            node.body = [*ast.parse("filled = 0").body, *node.body[:-1], *ast.parse(ending).body]
        return node

    def visit_Try(self, node: ast.Try) -> list[ast.stmt]:
        self.generic_visit(node)
        return node.body

    def visit_Expr(self, node: ast.Expr) -> ast.Expr | list[ast.stmt]:
        match node.value:
            case ast.Call(func=ast.Name(id="record"), args=[ast.List(elts=row)]):
                self._records = True
                lines = [f"if filled + {len(row)} > len(record): raise OverflowError"]
                lines += [f"record[filled + {k}] = {ast.unparse(v)}" for k, v in enumerate(row)]
                return ast.parse("\n".join([*lines, f"filled += {len(row)}"])).body
        return node


@cache
def _toolchain() -> bytes:
    try:
        version = metadata.version("numba")
    except metadata.PackageNotFoundError:
        version = ""
    ours = Path(__file__).read_bytes() + Path(__file__).with_name("strict_math.py").read_bytes()
    return repr((version, sys.version, platform.machine())).encode() + ours


def _name(text: str, types: Sequence[str]) -> str:
    return "kernel_" + hashlib.sha256(_toolchain() + repr((text, types)).encode()).hexdigest()[:32]


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in [folder / _SOURCE, *sorted(folder.glob("__pycache__/*"))]:
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest().encode()


def _sound_folder(name: str) -> Path | None:
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        folder = cache_folder() / "compiled" / name
        if (folder / _CHECKSUM).read_bytes() == _checksum(folder):
            return folder
    return None


def is_cached(text: str, types: Sequence[str]) -> bool:
    return _sound_folder(_name(text, types)) is not None


def _compile(
    source: str, name: str, types: Sequence[str], folder: Path | None
) -> "Dispatcher[Function]":
    """With a `folder`, numba loads the code from there, or compiles it and leaves it there."""
    import numba

    from ncs_sim.integrators import strict_math

    namespace: dict[str, Any] = {**strict_math.FUNCTIONS, "__name__": strict_math.__name__}
    exec(compile(source, str(folder / _SOURCE) if folder else name, "exec"), namespace)
    settings = vars(numba.config)
    # Numba's files must lie beside the source, where the checksum covers them.
    elsewhere, settings["CACHE_DIR"] = settings["CACHE_DIR"], ""
    try:
        function = numba.njit(cache=folder is not None)(namespace[name])
    finally:
        settings["CACHE_DIR"] = elsewhere
    with warnings.catch_warnings(action="ignore"):
        function.compile(f"({', '.join(types)},)")
    function.disable_compile()
    return function


def _compile_into_cache(source: str, name: str, types: Sequence[str]) -> "Dispatcher[Function]":
    """The folder gets its name only when it is complete, as other processes may be at it too."""
    parent = cache_folder() / "compiled"
    parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=parent))
    try:
        (draft / _SOURCE).write_text(source)
        function = _compile(source, name, types, draft)
        with contextlib.suppress(OSError):
            (draft / _CHECKSUM).write_bytes(_checksum(draft))
            if not _sound_folder(name):
                shutil.rmtree(parent / name, ignore_errors=True)
                draft.rename(parent / name)
        return function
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def load(text: str, types: Sequence[str]) -> "Dispatcher[Function] | None":
    """The compiled form of the function `generated`; None, with a warning, if numba fails."""
    name = _name(text, types)
    source = ast.unparse(_ForNumba().visit(ast.parse(text)))
    source = source.replace("def generated(", f"def {name}(", 1)
    # Whatever goes wrong in numba or on the disk must cost only time.
    if folder := _sound_folder(name):
        with contextlib.suppress(Exception):
            return _compile(source, name, types, folder)
    progress.report(_TASK, 0, 1)
    try:
        with contextlib.suppress(Exception):
            return _compile_into_cache(source, name, types)
        return _compile(source, name, types, None)
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        warn(f"numba could not compile the equations, so they run as plain Python ({cause})")
        return None
    finally:
        progress.report(_TASK, 1, 1)
