"""The nodes that give a workflow its values: constants, parameters and lists."""
