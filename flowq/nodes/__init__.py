"""The built-in nodes, in a package for each subject. Importing this package registers them.

A node's type name is public and has nothing to do with its module. Its docstring is its entry in
docs/reference/builtin-nodes.md, and `flowq nodes` shows the first paragraph. Editing a docstring is safe, but the names
and defaults of inputs and outputs are in cache keys. A module that defines nodes must be imported below.
`values/lists.py` is a short one to start with.
"""

from flowq.nodes import processors as processors
from flowq.nodes.control import aggregates as aggregates
from flowq.nodes.control import best as best
from flowq.nodes.control import booleans as booleans
from flowq.nodes.control import filters as filters
from flowq.nodes.control import flow as flow
from flowq.nodes.control import structure as structure
from flowq.nodes.generation import generators as generators
from flowq.nodes.generation import tables as tables
from flowq.nodes.generation import trial as trial
from flowq.nodes.language import nodes as language_nodes  # noqa: F401
from flowq.nodes.pixels import adjusting as adjusting
from flowq.nodes.pixels import drawing as drawing
from flowq.nodes.pixels import enhance as enhance
from flowq.nodes.pixels import geometry as geometry
from flowq.nodes.pixels import grids as grids
from flowq.nodes.pixels import loading as loading
from flowq.nodes.pixels import saving as saving
from flowq.nodes.sheets import layout as layout
from flowq.nodes.text import strings as strings
from flowq.nodes.values import constants as constants
from flowq.nodes.values import inputs as inputs
from flowq.nodes.values import lists as lists
