"""The built-in nodes, a module per family. Importing this package registers them."""

from flowq.nodes import aggregates as aggregates
from flowq.nodes import constants as constants
from flowq.nodes import control as control
from flowq.nodes import filters as filters
from flowq.nodes import images as images
from flowq.nodes import inputs as inputs
from flowq.nodes import lists as lists
from flowq.nodes import structure as structure
