"""What operators are shown: the `view` of the farm, the `timeline` of each slot, and each slot's `idleness`."""
