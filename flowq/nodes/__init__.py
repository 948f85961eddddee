"""The built-in nodes, a module per family. Importing this package registers them."""
