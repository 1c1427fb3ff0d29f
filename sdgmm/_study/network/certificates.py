"""A party's key, and the certificates that the study file lists. All trust comes from those."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from cryptography.x509.oid import NameOID

from sdgmm._study.terms import Party, Terms
from sdgmm.common.errors import InputError
from sdgmm.common.rpc.calls import Context


def read_key(path: Path, party: Party) -> bytes:
    try:
        public = load_pem_private_key(key := path.read_bytes(), None).public_key()
    except OSError as error:
        raise InputError(f"cannot read the private key {path}: {error.strerror}; give --private-key") from None
    except (ValueError, TypeError):
        raise InputError(f"{path} is not a private key in a PEM file without a password") from None
    if public != party.certificate.public_key():
        raise InputError(f"{path} is not the key of the certificate that the study lists for {party.name}")
    return key


def check_dates(terms: Terms) -> None:
    for name, party in terms.parties.items():
        if not party.certificate.not_valid_before_utc < datetime.now(UTC) < party.certificate.not_valid_after_utc:
            raise InputError(f"the certificate of {name} has expired, or is not valid yet; check it and the clock")


def server_name(certificate: x509.Certificate) -> str:
    with suppress(x509.ExtensionNotFound, IndexError):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return names.get_values_for_type(x509.DNSName)[0]
    return "".join(str(name.value) for name in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)[:1])


def caller_of(context: Context, terms: Terms) -> str | None:
    """Return the name of the party that is calling, or None if the study does not list its certificate.

    TLS also accepts a certificate that a listed party has signed in another's name, so the bytes are compared.
    """
    for pem in list(context.auth_context().get("x509_pem_cert", ()))[:1]:
        with suppress(ValueError):
            shown = x509.load_pem_x509_certificate(pem).public_bytes(Encoding.PEM)
            return next((name for name, party in terms.parties.items() if party.pem == shown), None)
    return None
