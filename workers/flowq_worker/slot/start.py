"""The main module of a slot's process. Its spawned child runs this first too, before it imports Celery.

It is not called `__main__`, since multiprocessing does not run a module of that name in a spawned child.
"""

import sys
from importlib import import_module

from flowq.garbage import defer_collection

defer_collection()

if __name__ == "__main__":
    import_module(sys.argv[1]).main()
