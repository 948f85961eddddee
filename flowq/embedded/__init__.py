"""A whole farm on this machine, which commands start when they need it and share.

The farm is a process of its own (`host`), with Valkey and a worker as its children. It holds a lock in FLOWQ_HOME,
beside a file that says where its sockets are (`home`). A command either takes the lock and starts the farm or joins the
running one (`attachment`), and tells it over a socket which jobs it wants (`control_server`). The farm pauses the jobs
that nobody wants, and exits when no command and no detached job is left.

Commands come in through `connection.FarmConnection`, which also chooses between this farm and one that others run.
"""
