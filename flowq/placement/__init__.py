"""Which slot runs what next. It knows no server and no clock, so a simulator can drive it."""
