"""A small certificate authority: one folder for the CA, and one for each role with all that its machine needs."""

import ipaddress
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import cast

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from sdgmm.common.errors import InputError
from sdgmm.common.rpc import addresses, tls

ROLES = ("master", "worker", "client")

LOOPBACK = ("localhost", "127.0.0.1", "::1")
_AUTHORITY_DAYS = 3650
_PARTY_DAYS = 825
# A worker never opens a connection, so its certificate is not valid for that.
_USES = {
    "master": [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH],
    "worker": [ExtendedKeyUsageOID.SERVER_AUTH],
    "client": [ExtendedKeyUsageOID.CLIENT_AUTH],
}
_PEM = serialization.Encoding.PEM


def check_host(host: str) -> str:
    name = host.strip().lower().removeprefix("[").removesuffix("]")
    if not addresses.is_ip(name) and not re.fullmatch(r"(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*", name):
        raise InputError(f"{host!r} is not a host name or an IP address; leave out any port")
    if name.endswith(tls.ROLE_DOMAIN) and name.removesuffix(tls.ROLE_DOMAIN).split(".")[-1] == "master":
        raise InputError(f"{host!r} has the form that marks a master's certificate; choose another name")
    return name


def check_worker_folder(root: Path, name: str) -> None:
    """Refuse a name for a new worker's folder that could, under any spelling, be that of another role.

    The folder goes to an operator, who must get no other role's key.
    """
    reserved = ("ca", *ROLES)
    # Some file systems ignore case, or dots at the end of a name.
    if not re.fullmatch(r"\w[\w.-]*", name) or name.casefold().rstrip(".") in reserved:
        raise InputError(f"--add-worker takes a new folder's name, such as worker2, not {name!r}")
    for other in reserved:
        if (root / name).exists() and (root / other).exists() and (root / name).samefile(root / other):
            raise InputError(f"{root / name} is the same folder as {root / other}; give --add-worker another name")


def _create(path: Path, content: bytes, mode: int) -> None:
    """Write a new file, which appears whole and never in place of another."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        with suppress(OSError):  # it was made private, and FAT has no modes to change
            os.chmod(draft, mode)
        try:
            os.link(draft, path)
        except OSError:  # FAT and many network shares have no hard links
            path.touch(0o600, exist_ok=False)
            os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _key(path: Path) -> ec.EllipticCurvePrivateKey:
    """Return the key at `path`, which is made now if there is none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        key = ec.generate_private_key(ec.SECP256R1())
        _create(path, key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()), 0o600)
    return cast(ec.EllipticCurvePrivateKey, serialization.load_pem_private_key(path.read_bytes(), None))


def _draft(name: str, key: ec.EllipticCurvePrivateKey, days: int, *, authority: bool) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder(serial_number=x509.random_serial_number(), public_key=key.public_key())
        .subject_name(_name(name))
        .not_valid_before(now - timedelta(days=2))  # clocks differ
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(x509.KeyUsage(True, False, False, False, False, authority, authority, False, False), True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative_names(role: str, hosts: Sequence[str]) -> list[x509.GeneralName]:
    names = list(dict.fromkeys(hosts))
    if role == "master":
        names += [f"*.{tls.master_name(name[2:])}" if name[0] == "*" else tls.master_name(name) for name in names]
    return [
        x509.IPAddress(ipaddress.ip_address(name)) if addresses.is_ip(name) else x509.DNSName(name) for name in names
    ]


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def open(cls, root: Path, say: Callable[[str], None], *, create: bool) -> "Authority":
        path, key_path = root / "ca" / "ca.pem", root / "ca" / "ca.key"
        if not key_path.exists() and (not create or any(root.glob("*/ca.pem"))):
            afresh = "in an empty folder" if create else "first without --add-worker"
            raise InputError(f"there is no {key_path} to sign with; run this where the CA was made, or {afresh}")
        key = _key(key_path)
        if not path.exists():
            name = f"sdgmm CA {x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest.hex()[:8]}"
            draft = _draft(name, key, _AUTHORITY_DAYS, authority=True).issuer_name(_name(name))
            _create(path, draft.sign(key, hashes.SHA256()).public_bytes(_PEM), 0o644)
            say(f"wrote {path.parent}: keep it off the machines that run services")
        return cls(x509.load_pem_x509_certificate(path.read_bytes()), key)

    def issue(self, folder: Path, role: str, hosts: Sequence[str], days: int) -> bool:
        """Write whichever of the role's files are missing, and return whether that included the certificate."""
        path = folder / f"{role}.pem"
        names = _alternative_names(role, hosts)
        if path.exists() and not path.with_suffix(".key").exists():
            return False  # the key has gone to its machine
        key = _key(path.with_suffix(".key"))
        if not (folder / "ca.pem").exists():
            _create(folder / "ca.pem", self.certificate.public_bytes(_PEM), 0o644)
        if path.exists():
            held = x509.load_pem_x509_certificate(path.read_bytes()).extensions
            if role != "client" and not set(names) <= set(
                held.get_extension_for_class(x509.SubjectAlternativeName).value
            ):
                raise InputError(
                    f"{path} exists and does not name all of {', '.join(hosts)}; delete that one file to have it "
                    "issued again for the same key, or use --add-worker"
                )
            return False
        draft = (
            _draft(role, key, days, authority=False)
            .issuer_name(self.certificate.subject)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()), critical=False)
            .add_extension(x509.ExtendedKeyUsage(_USES[role]), critical=False)
        )
        if role != "client":
            draft = draft.add_extension(x509.SubjectAlternativeName(names), critical=False)
        _create(path, draft.sign(self.key, hashes.SHA256()).public_bytes(_PEM), 0o644)
        return True


def write_party_key(folder: Path, name: str) -> str:
    """Write a key and a certificate for a party of a study, and return the certificate's fingerprint.

    The certificate is self-signed, so that no authority could pose as the party.
    """
    key_path, path = folder / f"{name}.key", folder / f"{name}.pem"
    if taken := next((each for each in (key_path, path) if os.path.lexists(each)), None):
        raise InputError(f"{taken} exists, and is never overwritten; choose another name or folder")
    try:
        key = _key(key_path)
        subject = f"{name} {x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest.hex()[:16]}"
        certificate = (
            _draft(subject, key, _PARTY_DAYS, authority=False)
            .issuer_name(_name(subject))
            .add_extension(x509.ExtendedKeyUsage(_USES["master"]), critical=False)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(f"party{tls.ROLE_DOMAIN}")]), critical=False)
            .sign(key, hashes.SHA256())
        )
        _create(path, certificate.public_bytes(_PEM), 0o644)
    except OSError as error:
        raise InputError(f"cannot write a key to {folder.resolve()}: {error.strerror}") from None
    return certificate.fingerprint(hashes.SHA256()).hex()
