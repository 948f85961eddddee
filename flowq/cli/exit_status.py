"""The statuses with which a command exits."""

DONE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

MEANINGS = {
    DONE: "The command did all that was asked.",
    FAILED: "Items failed, the job was stopped from elsewhere, or the farm or the output could not be used.",
    BAD_INPUT: "The input was refused, and nothing ran.",
    INTERRUPTED: "Ctrl-C or SIGTERM ended the command. Its job is paused, except after `flowq watch`.",
}
