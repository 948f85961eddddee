"""Turns the options of `flowq generate` into an ordinary workflow. `flowq.sweeps.sweep.Sweep` is the door."""
