"""A private certificate authority for a pilot, and the certificates that it signs."""

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from broker.errors import ConfigError

_AUTHORITY_LIFE, _LIFE = timedelta(days=5 * 365), timedelta(days=365)
_BACKDATED = timedelta(days=1)  # A peer's clock may be slow.


class KeyPair(NamedTuple):
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey  # Every interface engine takes RSA.

    def files(self, certificate_file: Path) -> dict[Path, bytes]:
        pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
        key = self.key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
        return {
            certificate_file: self.certificate.public_bytes(pem),
            key_file_of(certificate_file): key,
        }


def key_file_of(certificate_file: Path) -> Path:
    return certificate_file.with_suffix(".key")


def new_authority() -> KeyPair:
    key, name = _new_key(), _name(f"have-broker pilot authority {secrets.token_hex(4)}")
    builder = _certificate_builder(name, name, key, _AUTHORITY_LIFE, is_authority=True)
    return KeyPair(builder.sign(key, hashes.SHA256()), key)


def load_authority(certificate_file: Path) -> KeyPair:
    key_file = key_file_of(certificate_file)
    try:
        key = serialization.load_pem_private_key(key_file.read_bytes(), None)
        certificates = x509.load_pem_x509_certificates(certificate_file.read_bytes())
    except (OSError, ValueError, TypeError):
        raise ConfigError(
            f"cannot sign with {certificate_file} and {key_file}, which `init --tls` makes"
        ) from None
    for certificate in certificates:
        if isinstance(key, rsa.RSAPrivateKey) and certificate.public_key() == key.public_key():
            return KeyPair(certificate, key)
    raise ConfigError(f"{key_file} is not the RSA key of {certificate_file}")


def issue(authority: KeyPair, name: str, hosts: Sequence[str] = ()) -> KeyPair:
    """One with no `hosts` is a client's, and cannot be used to pose as a server."""
    key, issuer = _new_key(), authority.certificate.subject
    builder = _certificate_builder(_name(name), issuer, key, _LIFE, is_authority=False)
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
    builder = builder.add_extension(signer, critical=False)
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
    if hosts:
        uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        names = x509.SubjectAlternativeName(map(_host, hosts))
        builder = builder.add_extension(names, critical=False)
    builder = builder.add_extension(x509.ExtendedKeyUsage(uses), critical=False)
    return KeyPair(builder.sign(authority.key, hashes.SHA256()), key)


def renew(authority: KeyPair, old: x509.Certificate) -> x509.Certificate:
    """The same certificate with new dates. It never outlives the authority's own."""
    now, last = datetime.now(UTC), authority.certificate.not_valid_after_utc
    if last <= now:
        raise ConfigError(f"the authority expired on {last:%Y-%m-%d}, so it can renew nothing")
    start, end, serial = now - _BACKDATED, min(now + _LIFE, last), x509.random_serial_number()
    builder = x509.CertificateBuilder(old.issuer, old.subject, old.public_key(), serial, start, end)
    for extension in old.extensions:
        builder = builder.add_extension(extension.value, extension.critical)
    return builder.sign(authority.key, hashes.SHA256())


def _certificate_builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: rsa.RSAPrivateKey,
    life: timedelta,
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    start = now - _BACKDATED
    usage = x509.KeyUsage(
        digital_signature=True,
        key_encipherment=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    public_key, serial = key.public_key(), x509.random_serial_number()
    return (
        x509.CertificateBuilder(issuer, subject, public_key, serial, start, now + life)
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
    )


def _new_key() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(65537, 2048)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(host))
    except ValueError:
        return x509.DNSName(host)
