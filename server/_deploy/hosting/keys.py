"""The server's TLS certificate and the sites' keys, in the forms that Flower reads."""

import datetime
import ipaddress
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_ssh_private_key,
    load_ssh_public_key,
    ssh_key_fingerprint,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedroot._errors import InputError

LIFETIME = datetime.timedelta(days=3650)


class Certificates(NamedTuple):
    """PEM text: the authority that sites trust, and the server's certificate and private key."""

    authority: bytes
    certificate: bytes
    key: bytes


def make_certificates(host: str) -> Certificates:
    """Make an authority and have it sign one certificate, for `host` and for loopback.

    The authority's private key is dropped, so no second certificate can ever be issued in its name.
    """
    signer, key = (ec.generate_private_key(ec.SECP384R1()) for _ in range(2))
    issuer = _common_name("fedroot deployment authority")
    usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)  # signing
    authority = (
        _draft(issuer, issuer, signer)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(usage, critical=True)
        .sign(signer, hashes.SHA384())
    )
    names = [_alternative_name(name) for name in dict.fromkeys([host, "127.0.0.1"])]
    signed_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    certificate = (
        _draft(_common_name("fedroot server"), issuer, key)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(signed_by, critical=False)
        .sign(signer, hashes.SHA384())
    )
    return Certificates(
        authority.public_bytes(Encoding.PEM),
        certificate.public_bytes(Encoding.PEM),
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
    )


def make_site_key() -> bytes:
    """A new private key, as `ssh-keygen -t ecdsa -b 384` would write it."""
    key = ec.generate_private_key(ec.SECP384R1())
    return key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())


def parse_private_key(private: bytes, source: str) -> ec.EllipticCurvePrivateKey:
    """A site's private key, from the content of its file."""
    try:
        key = load_ssh_private_key(private, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(
            f"{source} is not an ECDSA private key in OpenSSH form without a passphrase. "
            "Make one with `fedroot deploy keygen`."
        )
    return key


def public_half(private: bytes, source: str) -> str:
    """The one-line public key that belongs to a site's private key."""
    return _one_line(parse_private_key(private, source).public_key())


def parse_public_key(text: bytes, source: str) -> str:
    """Check a public key that a site sent, and return it as one line without its comment."""
    if b"PRIVATE KEY" in text:
        raise InputError(
            f"{source} is a private key, which should never leave its site. "
            "Have the site make a new key and send only site.pub."
        )
    try:
        key = load_ssh_public_key(text.removeprefix(b"\xef\xbb\xbf").strip())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise InputError(
            f"{source} is not an ECDSA public key in OpenSSH form. "
            "Give the site.pub that `fedroot deploy keygen` wrote."
        )
    return _one_line(key)


def fingerprint(public: str) -> str:
    """A short digest of a public key, for two people to compare over the phone."""
    key = load_ssh_public_key(public.encode())
    digest = ssh_key_fingerprint(key, hashes.SHA256()).hex()
    return " ".join(digest[start : start + 4] for start in range(0, 32, 4))


def _one_line(key: ec.EllipticCurvePublicKey) -> str:
    return key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


def _common_name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey
) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))  # for a site whose clock is behind
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
