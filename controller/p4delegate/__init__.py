"""Flow delegation: a controller that lends a full switch its neighbours' table space."""
