"""The handlers. Importing a module enters its requests in the mediator's table."""

from keystead._engine.handlers import (
    backups,
    ciphers,
    creation,
    deletion,
    derivation,
    domains,
    finding,
    identities,
    migration,
    policy,
    resealing,
    service,
    signatures,
    streams,
    versions,
)

__all__ = [
    "backups",
    "ciphers",
    "creation",
    "deletion",
    "derivation",
    "domains",
    "finding",
    "identities",
    "migration",
    "policy",
    "resealing",
    "service",
    "signatures",
    "streams",
    "versions",
]
