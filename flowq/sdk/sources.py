"""What identifies a node's code: a digest of its function, and of all that it names in its file and those beside it.

The files are parsed and never run, so the digest is the same on every host and can be taken again to see whether a node
has been edited. Libraries are not followed. Comments, layout, other nodes and a script's main block do not count.
The digest is the same on Python 3.11 to 3.13. Code that a node reaches only by a computed name is not seen, and neither
are the arguments of a function that defines nodes. A lambda, a wrapper or a library's function stands for the whole
file that makes it a node.
"""

import ast
import functools
import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from flowq.protocol.descriptors import BESIDE

WHOLE = "*"
_LIBRARIES = ("site-packages", "dist-packages")
_STANDARD_LIBRARY = Path(ast.__file__).resolve().parent
_MUTATORS = ("add", "append", "extend", "insert", "pop", "remove", "setdefault", "sort", "update")
_IMPORTS = (ast.Import, ast.ImportFrom)
_CONTEXT_NAMES = ("ctx", "context", "member")

loaded: dict[Path, bytes] = {}
"""The files behind this process's nodes, as they were when it loaded them."""
kept: dict[Path, bytes] = {}
"""Contents that stand in for files, in a process that must run the same code as an earlier one."""


class Source(NamedTuple):
    file: str
    name: str
    """Of the function in that file, or of what holds it."""
    digest: str
    context_reads: tuple[str, ...] = ()
    """The attributes that it seems to read of a Context."""
    is_stub: bool = False
    """Its function does nothing. It only declares, for a submitter, a node that the workers have."""

    @property
    def is_edited(self) -> bool:
        """A file that is gone, as a temporary one may be, is no edit."""
        file = Path(self.file)
        return file.is_file() and _scan(file, self.name, Path.read_bytes).digest != self.digest


def source_of(file: Path, name: str) -> Source | None:
    """Call it while the file is being imported."""
    return _scan(file, name, content_of) if file.suffix == ".py" and (file in kept or file.is_file()) else None


def content_of(file: Path) -> bytes:
    loaded[file] = content = kept[file] if file in kept else file.read_bytes()
    return content


_Symbol: TypeAlias = tuple[Path, str]
"""A file, and a name at its top level."""


class _Import(NamedTuple):
    level: int
    module: str
    name: str
    """Or `WHOLE`."""


class _Statement(NamedTuple):
    digest: str
    names: frozenset[str]
    imports: tuple[_Import, ...]
    context_reads: frozenset[str]
    is_stub: bool = False


class _Module(NamedTuple):
    statements: dict[str, list[_Statement]]
    """By the top-level name that they bind or change, which is empty if there is none."""
    stars: list[_Import]


def _scan(file: Path, name: str, read: Callable[[Path], bytes]) -> Source:
    @functools.cache
    def module_at(path: Path) -> _Module:
        with suppress(OSError, SyntaxError, ValueError, RecursionError):
            return _parse(read(path))
        return _Module({}, [])

    seen: set[_Symbol] = set()

    def reach(wanted: list[_Symbol], beside: list[_Symbol]) -> list[list[_Statement]]:
        """The statements behind each name. What is imported from beside a package is added to `beside`."""
        found = []
        while wanted:
            if (place := wanted.pop()) in seen:
                continue
            seen.add(place)
            path, top_name = place
            module = module_at(path)
            if top_name == WHOLE:
                wanted += [(path, each) for each in module.statements]
            if statements := module.statements.get(top_name, []):
                found.append(statements)
            imports = [] if statements else [star._replace(name=top_name) for star in module.stars]
            for statement in statements:
                wanted += [(path, each) for each in statement.names]
                imports += statement.imports
            for each in imports:
                (wanted if _is_own(path, each) else beside).extend(_resolve(path, each))
        return found

    others: list[_Symbol] = []
    own = reach([(file, name)], others)
    beside = reach(others, others)
    reads = {attribute for statements in own + beside for each in statements for attribute in each.context_reads}
    digest = _digest(own) + (BESIDE + _digest(beside) if beside else "")
    is_stub = [each.is_stub for each in module_at(file).statements.get(name, ())] == [True]
    return Source(str(file), name, digest, tuple(sorted(reads)), is_stub)


def _digest(found: list[list[_Statement]]) -> str:
    """Only the order of the statements behind one name counts."""
    parts = sorted([each.digest for each in statements] for statements in found)
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:12]


@functools.lru_cache(maxsize=1024)
def package_of(file: Path) -> Path:
    """The folder of its outermost package, or itself if it is in none."""
    return next(each for each in (file, *file.parents) if not (each.parent / "__init__.py").exists())


@functools.lru_cache(maxsize=64)
def holds_libraries(folder: Path) -> bool:
    """Whether it is site-packages, the standard library, or a folder that `pip install --target` has filled."""
    return folder.name in _LIBRARIES or folder == _STANDARD_LIBRARY or any(folder.glob("*.dist-info"))


def _is_own(importer: Path, wanted: _Import) -> bool:
    return bool(wanted.level) or wanted.module.partition(".")[0] == package_of(importer).name


def _resolve(importer: Path, wanted: _Import) -> Iterator[_Symbol]:
    """The files and names that an import may mean, if they are in the importer's own package or beside it."""
    parts = wanted.module.split(".") if wanted.module else []
    if wanted.level:
        root = importer.parents[min(wanted.level, len(importer.parents)) - 1]
    else:
        root = package_of(importer).parent
        if parts[0] == "flowq" or (holds_libraries(root) and not _is_own(importer, wanted)):
            return
    module = root.joinpath(*parts)
    for base, name in ((module, wanted.name), (module / wanted.name, WHOLE)):
        for file in (base.parent / f"{base.name}.py", base / "__init__.py"):
            if file in kept or file.is_file():
                yield file, name


@functools.lru_cache(maxsize=256)
def _parse(content: bytes) -> _Module:
    module = _Module(defaultdict(list), [])
    for top in ast.parse(content).body:
        if isinstance(top, _IMPORTS):
            # Each name apart, so that importing one more is no edit.
            for name, wanted in _imports(top):
                if name == WHOLE:
                    module.stars.append(wanted)
                else:
                    alone = _Statement(f"{name} {tuple(wanted)}", frozenset(), (wanted,), frozenset())
                    module.statements[name].append(alone)
        elif not (isinstance(top, ast.If) and "__name__" in ast.unparse(top.test)):
            statement = _statement(top)
            for name in set(_bound(top)) or {""}:
                module.statements[name].append(statement)
    return module


def _imports(node: ast.AST) -> Iterator[tuple[str, _Import]]:
    """With the name that each binds."""
    if isinstance(node, ast.Import):
        for alias in node.names:
            yield alias.asname or alias.name.partition(".")[0], _Import(0, alias.name, WHOLE)
    elif isinstance(node, ast.ImportFrom):
        for alias in node.names:
            yield alias.asname or alias.name, _Import(node.level, node.module or "", alias.name)


def _flatten(top: ast.stmt) -> tuple[list[ast.AST], str]:
    """Its nodes, and their digest. Not by `ast.dump`, which differs between versions of Python, as empty fields do."""
    nodes: list[ast.AST] = [top]
    parts: list[object] = []
    for node in nodes:
        parts.append(type(node).__name__)
        for field in ("value",) if isinstance(node, ast.Constant) else node._fields:
            value = getattr(node, field, None)
            if isinstance(node, ast.JoinedStr):
                value = [each for each in node.values if getattr(each, "value", None) != ""]
            if value is None or value == [] or field == "ctx":
                continue
            parts.append(field)
            for each in value if isinstance(value, list) else [value]:
                if isinstance(each, ast.AST):
                    nodes.append(each)
                    parts.append(0)
                else:
                    parts.append([each])
    return nodes, hashlib.sha256(ascii(parts).encode()).hexdigest()


def _statement(top: ast.stmt) -> _Statement:
    nodes, digest = _flatten(top)
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    if isinstance(top, ast.FunctionDef | ast.AsyncFunctionDef):
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        outer = (node for part in (top.args, *top.decorator_list) for node in ast.walk(part))
        local -= {node.id for node in outer if isinstance(node, ast.Name)}
        names -= local - {name for node in nodes if isinstance(node, ast.Global) for name in node.names}
    annotated = (node for node in nodes if isinstance(node, ast.arg) and node.annotation)
    contexts = {*_CONTEXT_NAMES, *(node.arg for node in annotated if "Context" in ast.unparse(node))}
    return _Statement(
        digest,
        frozenset(names),
        tuple(wanted for node in nodes if isinstance(node, _IMPORTS) for _, wanted in _imports(node)),
        frozenset(
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and (node.attr == "job_seed" or _root(node) in contexts)
        ),
        isinstance(top, ast.FunctionDef | ast.AsyncFunctionDef) and all(map(_does_nothing, top.body)),
    )


def _does_nothing(statement: ast.stmt) -> bool:
    match statement:
        case ast.Pass() | ast.Expr(ast.Constant()):
            return True
        case ast.Raise(ast.expr() as error):
            return _root(error.func if isinstance(error, ast.Call) else error) == "NotImplementedError"
    return False


def _root(node: ast.AST) -> str:
    """`a`, of `a.b[0].c`."""
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""


def _bound(node: ast.AST) -> Iterator[str]:
    """The module's names that a statement binds, or changes as `TABLE.update(...)` does."""
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        yield node.name
        return
    if isinstance(getattr(node, "ctx", None), ast.Store):
        yield _root(node)
    elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        yield _root(node.value.func) if getattr(node.value.func, "attr", "") in _MUTATORS else ""
    yield from (name for name, _ in _imports(node))
    for child in ast.iter_child_nodes(node):
        yield from _bound(child)
