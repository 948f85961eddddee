"""The built-in nodes, a module per family. Importing this package registers them."""

from flowq.nodes import aggregates as aggregates
from flowq.nodes import booleans as booleans
from flowq.nodes import constants as constants
from flowq.nodes import control as control
from flowq.nodes import drawing as drawing
from flowq.nodes import enhance as enhance
from flowq.nodes import filters as filters
from flowq.nodes import generators as generators
from flowq.nodes import grids as grids
from flowq.nodes import images as images
from flowq.nodes import inputs as inputs
from flowq.nodes import lists as lists
from flowq.nodes import photos as photos
from flowq.nodes import saving as saving
from flowq.nodes import sheets as sheets
from flowq.nodes import structure as structure
from flowq.nodes import tables as tables
from flowq.nodes import text as text
