"""The slots that use an OpenAI-compatible server, for the language-model nodes.

A request needs neither a card nor a core, so a server's slots are threads of one process (`slots`). To the coordinator
each is an ordinary slot that runs one invocation at a time, so a slow answer holds up no other. They share one
`server`, which knows what is refused and when to ask next, and each has a `connection` of its own.
"""
