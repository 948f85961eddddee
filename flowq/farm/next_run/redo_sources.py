"""Finds the seeded invocation behind each of a job's images, and gives those invocations new seeds.

SQL keeps only a hash of an invocation's inputs, so the job is evaluated once more to learn them. What that shows goes
into scratch tables: `calls` has every invocation on a slot, `made` the images that each gave, `used` those it took.
"""

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from enum import Enum
from functools import cache
from hashlib import blake2b
from itertools import count, islice, takewhile
from typing import NamedTuple

from flowq.farm.next_run.stored_run import StoredRun
from flowq.farm.reevaluation import Reevaluation, missing_node, with_ancestors
from flowq.graph.plan import Plan, Scope, Step
from flowq.kernel.ancestry import ancestors_in
from flowq.kernel.outbox import Ready
from flowq.kernel.redraws import RedrawKeys, given_seed, redraw_keys, with_seed
from flowq.nodes.generation.engines import engine_of
from flowq.output.layouts import role_of
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import FlowqError
from flowq.protocol.identity import cache_key, input_hash, is_digest_of
from flowq.protocol.values import Frame, Trail, pack, references_in
from flowq.sdk.storage import GuardedBlobs
from flowq.store import reruns, reuse
from flowq.store.reruns import Redraw
from flowq.store.rows import AFTER_DESCENDANTS, RETIRED, SEEDED, Outcome, decode_trail, encode_trail

_SEEDS = 2**31
"""Every engine takes these, as does a ComfyUI node that only hands a seed on, and a spreadsheet keeps their digits."""
_LEVELS = RedrawKeys._fields
_UNASSIGNED = -1
_CALL = "c.id, c.node, c.trail, c.is_seeded, c.is_current, c.level"
_SCHEMA = f"""
CREATE TABLE calls (id INTEGER PRIMARY KEY, node, trail, is_seeded, is_current, level, seed, {", ".join(_LEVELS)});
CREATE TABLE made (node, sha256, trail, call);
CREATE TABLE used (call, sha256);
"""
_INDEXES = """
CREATE INDEX by_place ON calls (node, trail);
CREATE INDEX by_row ON calls (node, by_row, level);
CREATE INDEX by_inputs ON calls (node, by_inputs, level);
CREATE INDEX by_image ON made (node, sha256, trail);
CREATE INDEX by_call ON used (call);
"""


class SkipReason(Enum):
    """Why an image cannot be redone."""

    SHEET = "A contact sheet is drawn again whenever one of its images is, so reject those."
    SEVERAL = "More than one drawn image went into it, so reject the one that you mean."
    UNSEEDED = "Nothing that made it takes a seed, as with a loaded photo, so it would come out the same."
    PICKED = "A picked image comes from the same drawing and would be replaced too. Take that mark away first."
    OUTDATED = "Its inputs or its node have changed since it was made. Let `flowq resume` finish the job first."


class PastInvocation(NamedTuple):
    """An invocation on a slot."""

    id: int
    node: str
    trail: bytes
    is_seeded: bool
    is_current: bool
    """The outcome at its key is of these very inputs."""
    level: int
    """Which of its `RedrawKeys` has a redraw. One more than the last if none has."""

    @property
    def is_redrawn(self) -> bool:
        return self.level < len(_LEVELS)


class RedoSources:
    """One stopped job's invocations, as far as the `nodes` whose images are of interest."""

    def __init__(self, tables: sqlite3.Connection, run: StoredRun, plan: Plan, nodes: Collection[str]) -> None:
        self._tables, self._run = tables, run
        self._plan = with_ancestors(plan, plan.steps.keys() & nodes)
        if missing := missing_node(self._plan):
            raise FlowqError(
                f'To find what drew the images, "{missing}" must be evaluated again, and this process does not have '
                "it. Give its pack with --nodes."
            )
        self._job_seed = run.job.options.seed or 0
        self._redraws, self._taken = run.ask(reuse.redraws, run.serial), run.ask(reruns.seeds_given, run.serial)
        self._ids, self._heeds_seed = count(), dict[bytes, bool]()
        self._before = cache(self._worker_steps_before)
        tables.executescript(_SCHEMA)
        blobs = GuardedBlobs(run.blobs)
        Reevaluation(run.ask, run.serial, run.job, self._plan, blobs, self._note_all, with_redraws=False).run()
        tables.executescript(_INDEXES)

    def _note_all(self, step: Step, calls: list[Ready]) -> list[Outcome | None]:
        """An outcome of other inputs answers too: it is still the one that the job's images come from."""
        trails = [encode_trail(call.trail) for call in calls]
        stored = self._run.ask(reuse.outcomes, self._run.serial, step.id, trails)
        outcomes = [found if found and found.run != RETIRED else None for found in map(stored.get, trails)]
        for call, trail, outcome in zip(calls, trails, outcomes, strict=True):
            self._note(step, call, trail, outcome)
        return outcomes

    def _note(self, step: Step, call: Ready, trail: bytes, outcome: Outcome | None) -> None:
        id, tables, seeds = next(self._ids), self._tables, self._redraws.get(step.id, {})
        keys = redraw_keys(step, call.trail, call.inputs, self._job_seed)
        level = next((level for level, key in enumerate(keys) if key in seeds), len(keys))
        if (seed := given_seed(step, inputs := call.inputs)) is None:
            seed = self._run.context_seed(step, call)
        self._taken.add(seed % _SEEDS)
        if level < len(keys):
            inputs = with_seed(step, inputs, seed := seeds[keys[level]])
        is_current = (
            outcome is not None and outcome.input_hash == input_hash(step.descriptor, self._job_seed, inputs)[0]
        )
        is_seeded = level < len(keys) or (outcome is not None and self._is_seeded(step, call, outcome))
        row = id, step.id, trail, is_seeded, is_current, level, seed % _SEEDS, *keys
        tables.execute(f"INSERT INTO calls VALUES ({', '.join('?' * len(row))})", row)
        if outcome:
            made = [(step.id, image["sha256"], trail, id) for image in references_in(self._given(outcome))]
            tables.executemany("INSERT INTO made VALUES (?, ?, ?, ?)", made)
            used = [(id, image.sha256) for image in ancestors_in(step.descriptor, inputs)]
            tables.executemany("INSERT INTO used VALUES (?, ?)", used)

    def _given(self, outcome: Outcome) -> list[Frame]:
        return self._run.ask(reuse.frames, outcome[:3], range(outcome.frames)) if outcome.frames else [outcome.outputs]

    def _is_seeded(self, step: Step, call: Ready, outcome: Outcome) -> bool:
        descriptor = step.descriptor
        if descriptor.engine:
            return self._engine_heeds_seed(descriptor.defaults | call.inputs)
        if descriptor.reads_seed or given_seed(step, call.inputs) is not None:
            return True
        # Its source shows no such thing, but its slot saw it read the seed, or else its key.
        seeded_key = descriptor.cache and cache_key(descriptor, call.inputs, self._run.context_seed(step, call))
        was_read = is_digest_of(outcome.digest, seeded_key) if seeded_key else outcome.digest == SEEDED
        return was_read and not descriptor.context_scope

    def _engine_heeds_seed(self, inputs: Frame) -> bool:
        """A ComfyUI workflow may have no sampler, or an engine input may have fixed its seed."""
        given = inputs.get("engine_inputs") or {}
        kind = pack([inputs.get("model"), [(name, "{seed}" in str(value)) for name, value in given.items()]])
        if kind not in self._heeds_seed:
            one, other = (engine_of(inputs.get("model")).preview(inputs | {"seed": seed}) for seed in (1, 2))
            self._heeds_seed[kind] = not one or one != other
        return self._heeds_seed[kind]

    def source_of(self, asset: AssetRecord) -> PastInvocation | SkipReason:
        """The nearest seeded invocation that the image comes from."""
        if isinstance(seeded := self._seeded_behind(asset, nearest=True), SkipReason):
            return seeded
        # Beside an item's own drawing, one that all items share is ignored.
        deepest = max(len(call.trail) for call in seeded)
        call, *others = (call for call in seeded if len(call.trail) == deepest)
        return SkipReason.SEVERAL if others else call if call.is_current or call.is_redrawn else SkipReason.OUTDATED

    def behind(self, asset: AssetRecord) -> set[PastInvocation]:
        """Every seeded invocation that the image comes from, and with which it would change. A sheet has none."""
        seeded = self._seeded_behind(asset, nearest=False)
        return set() if isinstance(seeded, SkipReason) else seeded

    def _seeded_behind(self, asset: AssetRecord, *, nearest: bool) -> set[PastInvocation] | SkipReason:
        if role_of(asset) == "sheet":
            return SkipReason.SHEET
        trail = (*asset["key"], *([] if (chunk := asset.get("chunk")) is None else [chunk]))
        if (step := self._plan.steps.get(asset["node"])) is None or asset["handle"] not in ("", *step.ports):
            return SkipReason.OUTDATED
        if asset["handle"]:
            levels = (step.ports[asset["handle"]].shape or step.shape).levels
            makers = self._makers(asset["sha256"], step.id, levels, trail)
        elif not (makers := self._at(step.id, trail)):
            return SkipReason.OUTDATED
        else:
            levels = step.shape.levels
        seeded = self._seeded_among(makers, nearest=nearest)
        if not (seeded and nearest) and (makers or "seed" in asset["metadata"]):
            seeded.update(islice(self._seeded_at_same_key(step.id, levels, trail), 1 if nearest else None))
        return seeded or SkipReason.UNSEEDED

    def _at(self, node: str, trail: Trail) -> list[PastInvocation]:
        sql = f"SELECT {_CALL} FROM calls c WHERE node = ? AND trail = ?"
        return list(map(PastInvocation._make, self._tables.execute(sql, (node, encode_trail(trail)))))

    def _worker_steps_before(self, node: str) -> list[Step]:
        """With the node itself, the nearest first."""
        steps = with_ancestors(self._plan, [node]).steps.values()
        return sorted((step for step in steps if step.descriptor.runs_on == "worker"), key=lambda step: -step.stage)

    def _makers(self, sha256: str, node: str, levels: Scope, trail: Trail, taker: int = -1) -> list[PastInvocation]:
        """The invocation that gave an image which is at that place. Two, if equal images leave it in doubt."""
        sql = (
            f"SELECT DISTINCT {_CALL} FROM made m JOIN calls c ON c.id = m.call "
            "WHERE m.node = ? AND m.sha256 = ? AND m.trail >= ? AND m.trail < ? AND m.call != ? LIMIT 2"
        )
        # Only in a loop does an image come from another key of the same scope.
        for by_key in (True, False):
            for step in self._before(node):
                shared = takewhile(lambda pair: pair[0] == pair[1], zip(levels, step.shape.levels, strict=False))
                under = encode_trail(trail[: len(list(shared))] if by_key else ())
                if found := self._tables.execute(
                    sql, (step.id, sha256, under, under + AFTER_DESCENDANTS, taker)
                ).fetchall():
                    return list(map(PastInvocation._make, found))
        return []

    def _seeded_among(self, makers: list[PastInvocation], *, nearest: bool) -> set[PastInvocation]:
        """Of these, and of those whose images went into them."""
        seen, pending = set(makers), list(makers)
        while pending:
            if (call := pending.pop()).is_seeded and nearest:
                continue
            place = call.node, self._plan.steps[call.node].shape.levels, decode_trail(call.trail)
            for (sha256,) in self._tables.execute("SELECT sha256 FROM used WHERE call = ?", (call.id,)).fetchall():
                pending += (unseen := set(self._makers(sha256, *place, call.id)) - seen)
                seen |= unseen
        return {call for call in seen if call.is_seeded}

    def _seeded_at_same_key(self, node: str, levels: Scope, trail: Trail) -> Iterator[PastInvocation]:
        """For an image that is rendered from what a seeded node chose, or that a stream node has changed."""
        calls = (
            call for step in self._before(node) if step.shape.levels == levels for call in self._at(step.id, trail)
        )
        return (call for call in calls if call.is_seeded)

    def reseed(self, calls: Iterable[PastInvocation]) -> list[Redraw]:
        """A seed for each that the job has never used, under the most general key that no equal invocation depends on.

        So a redraw outlasts a move or an edited column wherever it can, and never reaches an equal row's image.
        """
        ids = [(call.id,) for call in sorted(calls, key=lambda call: (call.node, call.trail))]
        self._tables.executemany(f"UPDATE calls SET level = {_UNASSIGNED} WHERE id = ?", ids)
        redraws: dict[tuple[str, bytes], int | None] = {}
        for id in ids:
            sql = f"SELECT node, seed, {', '.join(_LEVELS)} FROM calls WHERE id = ?"
            node, seed, *keys = self._tables.execute(sql, id).fetchone()
            level = self._most_general(node, RedrawKeys(*keys))
            self._tables.execute("UPDATE calls SET level = ? WHERE id = ?", (level, *id))
            redraws |= {(node, key): None for key in keys[:level] if key in self._redraws.get(node, ())}
            redraws[node, keys[level]] = next(new for new in _seeds_after(seed, keys[0]) if new not in self._taken)
            self._taken.add(redraws[node, keys[level]] or 0)
        return [Redraw(*place, seed) for place, seed in redraws.items()]

    def _most_general(self, node: str, keys: RedrawKeys) -> int:
        """An invocation depends on the key that has its redraw, and on its earlier keys having none."""

        def others(level: int) -> bool:
            sql = f"SELECT 1 FROM calls WHERE node = ? AND {_LEVELS[level]} = ? AND level >= ? LIMIT 1"
            return bool(self._tables.execute(sql, (node, keys[level], level)).fetchone())

        return 0 if others(1) else 1 if others(2) else 2


def _seeds_after(seed: int, key: bytes) -> Iterator[int]:
    for attempt in count():
        yield int.from_bytes(blake2b(pack([key, seed, attempt]), digest_size=4).digest()) % _SEEDS
