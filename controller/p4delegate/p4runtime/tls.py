"""TLS settings, for either end of a connection."""

from __future__ import annotations

import ipaddress
from typing import TYPE_CHECKING

from pydantic import model_validator

from p4delegate.files import FilePath, read_bytes
from p4delegate.settings import Strict

if TYPE_CHECKING:
    import grpc


class Tls(Strict):
    """PEM files."""

    certificate: FilePath | None = None
    key: FilePath | None = None
    authority: FilePath | None = None
    """Whom the other end's certificate must come from. A server with none asks for none."""

    @model_validator(mode="after")
    def _check_pair(self) -> Tls:
        if (self.certificate is None) != (self.key is None):
            raise ValueError("a certificate and its key go together")
        return self

    def for_client(self) -> grpc.ChannelCredentials:
        import grpc

        files = self.authority, self.key, self.certificate
        return grpc.ssl_channel_credentials(*(read_bytes(path) if path else None for path in files))

    def for_server(self) -> grpc.ServerCredentials:
        import grpc

        assert self.key
        assert self.certificate
        authority = read_bytes(self.authority) if self.authority else None
        pair = read_bytes(self.key), read_bytes(self.certificate)
        return grpc.ssl_server_credentials([pair], authority, require_client_auth=bool(authority))


def is_private(address: str) -> bool:
    """Whether only this machine can reach it."""
    host = address.rpartition(":")[0].strip("[]")
    try:
        return (
            address.startswith("unix:")
            or host == "localhost"
            or ipaddress.ip_address(host).is_loopback
        )
    except ValueError:
        return False
