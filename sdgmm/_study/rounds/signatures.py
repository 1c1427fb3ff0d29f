"""An owner's signature on a list that the analyst relays, made with the key of the owner's listed certificate."""

import hashlib
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from sdgmm.common.arrays import Bytes

# No TLS handshake begins like this, so a signature made here is good for nothing else.
_PURPOSE = b"sdgmm study: a list of rows\0"


def statement(digest: bytes, salt: bytes, turn: int, count: int, data: Bytes) -> bytes:
    """Return what is signed. It ties the list to one study, one run, and one turn of the matching."""
    hashed = hashlib.sha256(salt).digest() + hashlib.sha256(data).digest()
    return _PURPOSE + digest + turn.to_bytes(4) + count.to_bytes(8) + hashed


def _scheme(key: Any) -> tuple[Any, ...]:
    if isinstance(key, ec.EllipticCurvePrivateKey | ec.EllipticCurvePublicKey):
        return (ec.ECDSA(hashes.SHA256()),)
    if isinstance(key, rsa.RSAPrivateKey | rsa.RSAPublicKey):
        return padding.PSS(padding.MGF1(hashes.SHA256()), padding.PSS.DIGEST_LENGTH), hashes.SHA256()
    return ()  # an Edwards curve has no options


def sign(key_pem: bytes, message: bytes) -> bytes:
    key: Any = load_pem_private_key(key_pem, None)
    return bytes(key.sign(message, *_scheme(key)))


def is_signed_by(certificate: x509.Certificate, signature: bytes, message: bytes) -> bool:
    key: Any = certificate.public_key()
    try:
        key.verify(signature, message, *_scheme(key))
    except InvalidSignature:
        return False
    return True
