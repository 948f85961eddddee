"""Who may do what. Start at `middleware`, which every request passes before it reaches a route.

`tokens` has the farm's two tokens and signs cookies and links with them, `sessions` signs a browser in, and `throttle`
limits how quickly a token can be guessed.
"""
