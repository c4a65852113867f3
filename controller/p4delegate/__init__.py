"""Flow delegation: a controller that lends a full switch its neighbours' table space."""

__version__ = "0.2.0"
