"""What identifies a node's code: a digest of its function, and of all that it names in its file and those beside it.

The files are parsed and never run, so the digest is the same on every host and can be taken again to see whether a node
has been edited. Libraries are not followed. Comment lines, other nodes and a script's main block do not count.
"""

import ast
import functools
import hashlib
import io
import tokenize
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

WHOLE = "*"
_LIBRARIES = ("site-packages", "dist-packages")
_MUTATORS = ("add", "append", "extend", "insert", "pop", "remove", "setdefault", "sort", "update")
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


class _Import(NamedTuple):
    level: int
    module: str
    name: str
    """Or `WHOLE`."""


class _Statement(NamedTuple):
    line: int
    text: str
    names: frozenset[str]
    imports: tuple[_Import, ...]
    context_reads: frozenset[str]


class _Module(NamedTuple):
    statements: dict[str, list[_Statement]]
    """By the top-level name that they bind or change."""
    stars: list[_Import]


def _scan(file: Path, name: str, read: Callable[[Path], bytes]) -> Source:
    @functools.cache
    def module_at(path: Path) -> _Module:
        with suppress(OSError, SyntaxError, ValueError, RecursionError):
            return _parse(read(path))
        return _Module({}, [])

    found: dict[tuple[Path, int, str], _Statement] = {}
    wanted, seen = [(file, name)], set()
    while wanted:
        if (place := wanted.pop()) in seen:
            continue
        seen.add(place)
        path, top_name = place
        module = module_at(path)
        if top_name == WHOLE:
            wanted += [(path, each) for each in module.statements]
        for star in module.stars if top_name not in module.statements else ():
            wanted += _resolve(path, star._replace(name=top_name))
        for statement in module.statements.get(top_name, ()):
            found[path, statement.line, statement.text] = statement
            wanted += [(path, each) for each in statement.names]
            wanted += [target for each in statement.imports for target in _resolve(path, each)]
    texts = sorted(statement.text for statement in found.values())
    reads = sorted({attribute for statement in found.values() for attribute in statement.context_reads})
    return Source(str(file), name, hashlib.sha256(ascii(texts).encode()).hexdigest()[:12], tuple(reads))


def _resolve(importer: Path, wanted: _Import) -> Iterator[tuple[Path, str]]:
    """The files and names that an import may mean, if they are in the importer's own package or beside it."""
    parts = wanted.module.split(".") if wanted.module else []
    if wanted.level:
        root = importer.parents[min(wanted.level, len(importer.parents)) - 1]
    else:
        root = next((folder for folder in importer.parents if not (folder / "__init__.py").exists()), importer.parent)
        is_own = parts[0] == importer.relative_to(root).parts[0]
        if parts[0] == "flowq" or (root.name in _LIBRARIES and not is_own):
            return
    module = root.joinpath(*parts)
    for base, name in ((module, wanted.name), (module / wanted.name, WHOLE)):
        for file in (base.parent / f"{base.name}.py", base / "__init__.py"):
            if file in kept or file.is_file():
                yield file, name


@functools.lru_cache(maxsize=256)
def _parse(content: bytes) -> _Module:
    text = io.TextIOWrapper(io.BytesIO(content), tokenize.detect_encoding(io.BytesIO(content).readline)[0]).read()
    lines, module = text.split("\n"), _Module(defaultdict(list), [])
    for top in ast.parse(text).body:
        if isinstance(top, ast.Import | ast.ImportFrom):
            # Each name apart, so that importing one more is no edit.
            for name, wanted in _imports(top):
                if name == WHOLE:
                    module.stars.append(wanted)
                else:
                    alone = _Statement(top.lineno, f"{name} {tuple(wanted)}", frozenset(), (wanted,), frozenset())
                    module.statements[name].append(alone)
        elif not (isinstance(top, ast.If) and "__name__" in ast.unparse(top.test)):
            statement = _statement(top, lines)
            for name in set(_bound(top)) - {""}:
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


def _statement(top: ast.stmt, lines: list[str]) -> _Statement:
    first = min(node.lineno for node in (top, *getattr(top, "decorator_list", ())))
    written = (line.rstrip() for line in lines[first - 1 : top.end_lineno])
    nodes = list(ast.walk(top))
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
        first,
        "\n".join(line for line in written if line and not line.lstrip().startswith("#")),
        frozenset(names),
        tuple(wanted for node in nodes for _, wanted in _imports(node)),
        frozenset(
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and (node.attr == "job_seed" or _root(node) in contexts)
        ),
    )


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
