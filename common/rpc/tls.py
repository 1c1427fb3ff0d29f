"""One role's certificate, key and authority, from a folder written by `sdgmm certs`.

A certificate's common name is its role. Services check it on every call, and a worker's certificate is not even valid
for opening a connection.
"""

import os
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from sdgmm.common.errors import InputError

Folder = str | os.PathLike[str]

ROLE_DOMAIN = ".sdgmm"


def master_name(host: str) -> str:
    """Return the name that a client expects in the certificate of a master at `host`.

    gRPC shows a client only whether a name matched. Only a master's certificate is issued names of this form, so a
    worker's cannot stand in for it even on the same host.
    """
    return f"{re.sub('[^a-z0-9.-]', '-', host.lower())}.master{ROLE_DOMAIN}"


@dataclass(frozen=True)
class Credentials:
    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)


def load(folder: Folder, role: str) -> Credentials:
    """Read `role`'s files from `folder`, or from its subfolder of that name."""
    folder = Path(folder)
    if (folder / role).is_dir() and not (folder / f"{role}.pem").exists():
        folder /= role
    try:
        credentials = Credentials(*((folder / name).read_bytes() for name in ("ca.pem", f"{role}.pem", f"{role}.key")))
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename}: {error.strerror}; a {role} needs ca.pem, {role}.pem and {role}.key, "
            "which `sdgmm certs DIR` writes"
        ) from None
    _check(credentials, folder / f"{role}.pem")
    return credentials


def _check(credentials: Credentials, path: Path) -> None:
    """Refuse credentials now, with the cause, that a peer would answer only with a closed connection."""
    from cryptography import x509
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    try:
        authority, certificate = map(x509.load_pem_x509_certificate, (credentials.authority, credentials.certificate))
        key = load_pem_private_key(credentials.key, password=None)
    except (ValueError, TypeError):
        raise InputError(f"{path}, its key or ca.pem is not a readable PEM file") from None
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, InvalidSignature):
        raise InputError(f"{path} was issued by another CA than the ca.pem beside it") from None
    if key.public_key() != certificate.public_key():
        raise InputError(f"{path} does not belong to the key beside it")
    for name, checked in ((path, certificate), (path.with_name("ca.pem"), authority)):
        if checked.not_valid_after_utc < datetime.now(UTC):
            raise InputError(f"{name} expired on {checked.not_valid_after_utc:%Y-%m-%d}; issue a new certificate")
        if checked.not_valid_before_utc > datetime.now(UTC):
            raise InputError(f"{name} is not valid before {checked.not_valid_before_utc:%Y-%m-%d}; check the clock")
