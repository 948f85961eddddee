"""As a coordinator's pack, this makes it send full batches from the start, where it would first measure small ones."""

from flowq.placement import batches

batches._Throughput.choose = lambda self, most, memory: most
