"""An ordinary P4Runtime client for scripts and tests. It knows nothing about delegation."""

from p4delegate.p4runtime.application import Client

__all__ = ["Client"]
