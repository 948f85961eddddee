"""Ties a blob store and a database together, each by a record of the other.

The database records the store's identity, and so knows a wrong or an unmounted one. The store has a label for each
database that uses it, so that `prune` knows whether its own is the only one. Neither needs a conditional write.

A snapshot of a whole server cannot be told from the original, except by what has happened since. So the store also
has a label for each run of a job, and a database that does not know one of them is not the only one.
"""

import hashlib
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from flowq.blobs import Backend, WrongStore
from flowq.blobs.store import IDENTITY
from flowq.store import binding, jobs
from flowq.store.database import Database, Unavailable, reason

_USERS, _RUNS = "databases", "runs"
EARLIER = f"{_USERS}/earlier"
"""The store is from a flowq whose databases left no label, so any number of those may use it."""
PROBE = b"flowq doctor"
PROBE_NAME = hashlib.sha256(PROBE).hexdigest()
"""A blob that is no sign of any database."""


@contextmanager
def _as_store_failure() -> Iterator[None]:
    try:
        yield
    except Unavailable as error:
        raise OSError(f"the database, which says which store is the farm's, is unavailable: {reason(error)}") from None


class Ownership:
    """What one database and one store know of each other. Any method may raise OSError."""

    def __init__(self, database: Database, backend: Backend) -> None:
        self._database, self._backend = database, backend

    def recorded(self) -> binding.Binding:
        with _as_store_failure(), self._database.read() as connection:
            return binding.read(connection)

    def has_blobs(self) -> bool:
        return bool(self._sample())

    def _sample(self) -> set[str]:
        with _as_store_failure(), self._database.read() as connection:
            return binding.some_blobs(connection)

    def _label(self) -> str:
        with _as_store_failure(), self._database.read() as connection:
            return f"{_USERS}/{binding.fingerprint(self._database, connection, self._backend.location)}"

    def verify(self) -> None:
        """Raise WrongStore unless the store is this database's, or could become so. Nothing is written."""
        if identity := self.recorded().identity:
            if (found := self._backend.label(IDENTITY)) != identity:
                raise WrongStore.with_identity(self._backend.location, found)
        elif (sample := self._sample()) and not self._backend.sizes(sample):
            raise WrongStore(self._backend.location, f"it lacks the blobs of the database {self._database.name}")

    def identity(self, join: bool = True) -> str:
        """Of the store that the database is bound to. One that has none yet takes this store."""
        if not (recorded := self.recorded()).identity:
            self.verify()
            # Its other processes may be at it too, and must write the same.
            return self._take(recorded.token, "")
        if join and self._backend.label(IDENTITY) == recorded.identity:
            self._join()  # It may be a copy of the database that was bound.
        return recorded.identity

    def adopt(self) -> bool:
        """Take this store, whatever it lacks. An empty one gets a new identity, so the old cannot pass for it.

        Returns whether that has changed anything.
        """
        earlier = self.recorded().identity
        return self._take(uuid.uuid4().hex, earlier) != earlier

    def _take(self, proposed: str, instead_of: str) -> str:
        backend = self._backend
        identity = backend.label(IDENTITY)
        is_used = identity or any(entry.sha256 != PROBE_NAME for entry in backend.entries())
        # The labels are written first, so a store that is used and has none is from an earlier flowq.
        if is_used and not backend.labels(_USERS):
            backend.add_label(EARLIER, "databases of an earlier flowq")
        self._join()
        if not identity:
            backend.add_label(IDENTITY, proposed)
        if not (identity := backend.label(IDENTITY)):
            raise OSError(f"{backend.location} does not keep what is written to it")
        with _as_store_failure():
            return binding.bind(self._database, identity, instead_of)

    def _join(self) -> None:
        if not self._backend.label(label := self._label()):
            self._backend.add_label(label, self._database.name.encode(errors="replace").decode())

    def others(self) -> dict[str, str]:
        """The other databases that use the store, or once did: their names by their labels. One may be `EARLIER`."""
        own = self._label()
        return {label: self._backend.label(label) for label in sorted(self._backend.labels(_USERS)) if label != own}

    def replaces_its_users(self) -> bool:
        """The store is beside this database's file, and has been used only by earlier files of that path."""
        file = self._database.file
        is_beside = file is not None and binding.is_beside(file.resolve(), self._backend.location)
        return is_beside and set(self.others().values()) == {self._database.name}

    def add_run(self, job_id: str) -> None:
        with _as_store_failure(), self._database.read() as connection:
            row = jobs.find(connection, job_id)
        self._backend.add_label(f"{_RUNS}/{binding.job_key(row.serial, row.created_at)}.{row.run}", job_id)

    def remove_runs(self, latest: Mapping[str, int]) -> None:
        """Of the jobs with these keys, up to these runs. A later one is another database's, and must still show."""
        for label, key, run in self._runs() if latest else ():
            if run <= latest.get(key, 0):
                self._backend.remove_label(label)

    def _runs(self) -> list[tuple[str, str, int]]:
        """Each label, with its job's key and its run's number."""
        parts = ((label, *label.removeprefix(f"{_RUNS}/").partition(".")) for label in self._backend.labels(_RUNS))
        return [(label, key, int(run)) for label, key, _, run in parts if run.isdecimal()]

    def unknown_runs(self) -> list[str]:
        """The labels of the runs that some other database has started."""
        labelled = self._runs()  # First, since a run is in its database before it has a label.
        with _as_store_failure(), self._database.read() as connection:
            known = binding.runs(connection)
        return sorted(label for label, key, run in labelled if run > known.get(key, 0))

    def why_not_alone(self) -> str | None:
        """A warning if another database has left a label of either kind."""
        if warning := sharing_warning(self.others()):
            return warning
        if not (unknown := self.unknown_runs()):
            return None
        return (
            f'The blob store has served a run of the job "{self._backend.label(unknown[-1]):.100}" that this database '
            "does not know, as if this were a snapshot or a backup. So `flowq prune` removes no blob. If no other "
            "database needs the store, run `flowq doctor --sole-database`."
        )

    def forget_others(self) -> list[str]:
        """Remove the other databases' labels, which the user says are out of use. Returns their names."""
        self.identity()
        self.verify()
        others, runs = self.others(), self.unknown_runs()
        for label in (*others, *runs):
            self._backend.remove_label(label)
        return [*others.values(), *(["the runs that this database does not know"] if runs else [])]


def sharing_warning(others: dict[str, str]) -> str | None:
    if not (names := [name for label, name in others.items() if label != EARLIER]):
        return None
    listed = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
    return (
        f"Another database uses this blob store, or this one is a copy of it: {listed}. So `flowq prune` removes no "
        "blob. Give each its own FLOWQ_STORAGE_URL, or if the other is gone, run `flowq doctor --sole-database`."
    )
