"""A primary and its replica behind one address, as a managed service has them.

    pair = PostgresPair()            # or ValkeyPair(), which has `url`
    url = pair.new_database()
    pair.failover()                  # as often as you like

A failover cuts no connection. Those that exist stay on the old primary, which is up and read-only, and only new ones
reach the new primary. It is `promote` and then `point_at(pair.primary)`; call them apart for a name that lags.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import psycopg
import redis

from servers import Postgres, Valkey, wait_for
from slow_line import SlowLine


class _Pair:
    def __init__(self, primary, replica):
        self.primary, self.replica = primary, replica
        self._line = SlowLine()
        self.port = self._line.route(primary.port)

    def point_at(self, server):
        """Where new connections to the pair's address go."""
        self._line.targets[self.port] = server.port

    def forget(self):
        """As a NAT does, silently, with every connection to the pair's address. Returns how many there were."""
        return self._line.forget()

    def failover(self, lossless=True):
        self.promote(lossless)
        self.point_at(self.primary)


class _PostgresMember(Postgres):
    def __init__(self, options, source=None):
        self._source = source
        super().__init__(*options)

    def _create(self):
        if self._source is None:
            return super()._create()
        return self._run("pg_basebackup", "-h", "127.0.0.1", "-p", str(self._source.port), "-R", "-c", "fast")

    def follow(self, source):
        self.stop()
        shutil.rmtree(self.data)
        self._source = source
        self._create()
        self.start()

    def ask(self, sql, *parameters):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            cursor = connection.execute(sql, parameters or None)
            return cursor.fetchone()[0] if cursor.description else None

    def configure(self, name, value):
        self.ask(f"ALTER SYSTEM SET {name} = '{value}'")
        self.ask("SELECT pg_reload_conf()")
        wait_for(lambda: self.ask(f"SHOW {name}") == value, what=name)


class PostgresPair(_Pair):
    """PostgreSQL cannot become a standby while it runs, so the old primary is fenced by making it read-only.

    It hears of nothing after that, so its answers go stale. The next failover first makes it a standby again.
    """

    def __init__(self, *options):
        options = ("-c", "wal_keep_size=256MB", *options)
        primary = _PostgresMember(options)
        super().__init__(primary, _PostgresMember(options, primary))
        self._has_standby = True

    def url(self, database="postgres"):
        return f"postgresql://flowq@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        url = self.url(self.primary.new_database().rpartition("/")[2])
        if self._has_standby:
            self.catch_up()
        return url

    def rejoin(self):
        """Make the old primary a streaming standby, on its own port. That cuts its connections."""
        if not self._has_standby:
            self.replica.follow(self.primary)
            self._has_standby = True

    def catch_up(self):
        written = self.primary.ask("SELECT pg_current_wal_flush_lsn()::text")
        wait_for(lambda: self.replica.ask("SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", written), what="the standby")

    def stop_replicating(self):
        """What is committed from now on is lost by a failover that is not `lossless`."""
        self.rejoin()
        self.catch_up()
        self.replica.configure("primary_conninfo", "")

    def promote(self, lossless=True):
        self.rejoin()
        old, new = self.primary, self.replica
        old.configure("default_transaction_read_only", "on")
        if lossless:
            # A transaction that began before the fence may still commit.
            earlier = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND xact_start < %s"
            fenced_at = old.ask("SELECT now()")
            wait_for(lambda: not old.ask(earlier, fenced_at), what="the old primary's transactions")
            self.catch_up()
        assert new.ask("SELECT pg_promote()")
        self.primary, self.replica, self._has_standby = new, old, False

    def remove(self):
        self._line.close()
        self.replica.remove()
        self.primary.remove()


class ValkeyPair(_Pair):
    """After a failover the old primary replicates the new one."""

    def __init__(self, *options):
        # A replica writes what it is sent to a file, which any later server in that folder would load.
        self._folders = [tempfile.TemporaryDirectory(prefix="flowq-valkey-") for _ in range(2)]
        options = ("--repl-diskless-sync-delay", "0", *options)
        super().__init__(*(Valkey("--dir", folder.name, *options) for folder in self._folders))
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.rejoin()

    def rejoin(self):
        """Make the replica follow the primary, also after either was restarted or `stop_replicating`."""
        self.primary.client.replicaof("NO", "ONE")
        for server in (self.primary, self.replica):
            server.client.config_set("masteruser", "", "masterauth", "")
        self.replica.client.replicaof("127.0.0.1", self.primary.port)

        def is_online():
            link = self.replica.client.info("replication")["master_link_status"]
            return link == "up" and self.primary.client.info("replication").get("slave0", {}).get("state") == "online"

        wait_for(is_online, what="the replica")

    def stop_replicating(self):
        """The replica's answers go stale, and a failover that is not `lossless` loses what is written from now on."""
        self.rejoin()  # A handshake that was under way would get past the refusal.
        self.replica.client.config_set("masteruser", "nobody", "masterauth", "refused")
        self.replica.client.client_kill_filter(_type="master")

    def promote(self, lossless=True):
        old, new = self.primary, self.replica
        if lossless:
            self.rejoin()
            old.client.execute_command("FAILOVER", "TO", "127.0.0.1", new.port)
            wait_for(lambda: old.client.info("replication")["master_failover_state"] == "no-failover", what="FAILOVER")
        else:
            new.client.replicaof("NO", "ONE")
            old.client.replicaof("127.0.0.1", new.port)
        assert [server.client.role()[0] for server in (old, new)] == [b"slave", b"master"]
        self.primary, self.replica = new, old

    def stop(self):
        self._line.close()
        self.primary.stop()
        self.replica.stop()
        for folder in self._folders:
            folder.cleanup()


class Sentinel(Valkey):
    """Watches a ValkeyPair under the name "farm", alone. The pair's own address and failover then go unused."""

    def __init__(self, pair, password):
        self._pair, self._folder = pair, tempfile.TemporaryDirectory(prefix="flowq-sentinel-")
        self._file = Path(self._folder.name, "sentinel.conf")
        self._file.write_text(f"sentinel monitor farm 127.0.0.1 {pair.primary.port} 1\nrequirepass {password}\n")
        super().__init__("--sentinel")
        self.client = redis.Redis("127.0.0.1", self.port, password=password, protocol=2)

    def _program(self):
        return [*super()._program(), self._file]

    def failover(self):
        """The old primary goes on taking writes for some seconds, until Sentinel makes it a replica."""
        pair = self._pair

        def has_begun():
            with suppress(redis.ResponseError):  # It has not yet heard of the replica.
                return self.client.execute_command("SENTINEL", "FAILOVER", "farm")

        wait_for(has_begun, what="Sentinel's failover")
        named = ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "farm")
        wait_for(lambda: int(self.client.execute_command(*named)[1]) == pair.replica.port, what="the new primary")
        pair.primary, pair.replica = pair.replica, pair.primary

    def stop(self):
        super().stop()
        self._folder.cleanup()
